// The table of shards: a row with each one's load and fullness, which opens to show its nodes.

/** @import {NodeStatus, Shard, Snapshot} from "./api.js" */
/** @import {Child} from "./dom.js" */
/** @import {Traffic} from "./metrics.js" */
/** @import {Tone} from "./verdict.js" */
import { shardName } from "./colours.js";
import { bar, button, byId, el, note, prose, show } from "./dom.js";
import { bytes, compact, count, duration, percent, several, visible } from "./format.js";
import { sizeOf } from "./slots.js";
import { trafficOf } from "./traffic.js";
import { NEAR_LIMIT, problemOf, toneOf } from "./verdict.js";

/**
 * @typedef {object} Row Each figure is NaN where it is unknown.
 * @property {Shard} shard
 * @property {NodeStatus[]} nodes the master first
 * @property {Tone} tone
 * @property {number} load
 * @property {number} memory
 * @property {number} fullness
 * @property {Traffic} traffic
 */

/** With no more shards than this, the page opens with their nodes shown. */
const FEW = 4;
/** Beyond this, the table is cut short, and gains an overview, a filter and an order. */
const MANY = 10;
/** Columns that reached the top would look full, which memory with no limit is not. */
const HEADROOM = 1.5;
const COLUMNS = ["Shard", "Health", "Load", "Memory", "Keys", "Slots", "Requests/s", "Median", "99th pct"];

/** @type {Record<string, (row: Row) => number>} the greater comes first */
const ORDERS = {
  trouble: ({ tone, load }) => ["good", "warn", "bad"].indexOf(tone) + (load >= NEAR_LIMIT ? 0.5 : 0),
  load: ({ load }) => load,
  memory: ({ memory }) => memory,
  fullness: ({ fullness }) => fullness,
  requests: ({ traffic }) => traffic.requests,
  latency: ({ traffic }) => traffic.tail,
};

const filter = /** @type {HTMLInputElement} */ (byId("shard-filter"));
const order = /** @type {HTMLSelectElement} */ (byId("shard-order"));

/** @type {Set<string>} the shards that are open if there were many at first, or closed if there were few */
const toggled = new Set();
/** @type {boolean | undefined} */
let startsOpen;
let showsAll = false;
/** @type {string[]} the names in the order that they were last shown in */
let shown = [];
/** @type {string[]} the warnings that every node has, which are told once */
let common = [];

/** @param {string} name */
export const toggleShard = (name) => toggled.delete(name) || toggled.add(name);

export const toggleAllShards = () => (showsAll = !showsAll);

/** @param {string} name */
export const filterShards = (name) => (filter.value = name);

/**
 * @param {Shard} shard
 * @param {NodeStatus[]} nodes
 * @returns {Row}
 */
function rowOf(shard, nodes) {
  const master = nodes.find((node) => node.role === "master" && node.up);
  const tones = nodes.map(toneOf);
  return {
    shard,
    nodes,
    tone: tones.includes("bad") ? "bad" : tones.includes("warn") ? "warn" : "good",
    load: master?.load ?? NaN,
    memory: master?.used_memory ?? NaN,
    fullness: master?.max_memory ? master.used_memory / master.max_memory : NaN,
    traffic: trafficOf(`shard ${shard.name}`),
  };
}

/** @param {Row} row */
function healthOf({ tone, nodes: [master, ...replicas] }) {
  if (!master) return "not heard from yet";
  if (tone === "bad") return master.refuses_writes ? "refuses writes" : "down";
  if (problemOf(master)) return "master needs a look";
  if (tone === "warn") return "replica needs a look";
  return `serving, ${replicas.length ? several(replicas.length, "replica") : "no replica"}`;
}

/**
 * @param {string} text
 * @param {number} share
 */
const gauge = (text, share) =>
  el(
    share >= NEAR_LIMIT ? "div.gauge.warn" : "div.gauge.accent",
    {},
    text,
    !Number.isNaN(share) && bar(share),
  );

/** @param {Row} row */
function memoryOf({ memory, fullness, nodes }) {
  if (Number.isNaN(memory)) return "–";
  if (Number.isNaN(fullness)) return el("span", {}, bytes(memory), el("span.quiet", {}, ", no limit"));
  return gauge(`${percent(fullness)} of ${bytes(nodes[0].max_memory)}`, fullness);
}

/**
 * @param {NodeStatus} node
 * @param {NodeStatus} master
 */
function nodeLine(node, master) {
  const figures = [
    node.version,
    node.up && bytes(node.used_memory),
    node !== master && node.up && master.up && `lag ${bytes(node.lag_bytes)}`,
    node.upstream && `follows ${node.upstream}`,
  ];
  const problem = problemOf(node);
  const flaws = node.flaws.filter((flaw) => flaw.message !== problem && !common.includes(flaw.message));
  return el(
    `div.node.${toneOf(node)}`,
    { "data-key": node.address },
    el("span.dot", { role: "img", "aria-label": problem ? "in trouble" : "healthy" }),
    el("span.role", {}, node.role),
    el("span.mono", {}, node.address),
    el("span.quiet", {}, figures.filter(Boolean).join(" · ")),
    node !== master && button("Remove", "remove-replica", node.address, `Remove the replica ${node.address}`),
    problem && el("p.problem", {}, prose(visible(problem))),
    ...flaws.map(({ severity, message }) =>
      el(severity === "error" ? "p.problem" : "p.quiet", {}, prose(visible(message))),
    ),
  );
}

/** @param {Row} row */
function details({ shard: { name, replicas }, nodes }) {
  const action = (/** @type {string} */ text, /** @type {string} */ action) =>
    button(text, action, name, `${text}: ${name}`);
  return el(
    "div.details",
    {},
    el("div", {}, ...nodes.map((node) => nodeLine(node, nodes[0]))),
    el(
      "div.actions",
      {},
      replicas.length > 0 && action("Switch over", "switchover"),
      action("Add replica", "add-replica"),
      action("Remove shard", "remove-shard"),
    ),
  );
}

/**
 * @param {Row} row
 * @param {string[]} columns
 * @param {boolean} isOpen
 */
function shardRows(row, columns, isOpen) {
  const { shard, nodes, tone, load, traffic } = row;
  const opener = {
    "data-action": "toggle-shard",
    "data-subject": shard.name,
    "aria-expanded": String(isOpen),
  };
  /** @type {Child[]} */
  const cells = [
    el("button.opener", opener, shardName(shard.name)),
    el(`span.health.${tone}`, {}, el("span.dot"), healthOf(row)),
    Number.isNaN(load) ? "–" : gauge(percent(load), load),
    memoryOf(row),
    nodes[0]?.up ? count(nodes[0].keys) : "–",
    count(columns.includes("Slots") ? sizeOf(shard.slots) : shard.weight),
    compact(traffic.requests),
    duration(traffic.median),
    duration(traffic.tail),
  ];
  return el(
    "tbody.shard",
    { "data-key": shard.name },
    el("tr", {}, ...cells.map((cell, index) => el("td", { "data-label": columns[index] }, cell))),
    isOpen && el("tr.more", {}, el("td", { colspan: String(cells.length) }, details(row))),
  );
}

/**
 * A thin column for each shard, in which the outliers among hundreds can be seen.
 * @param {Row[]} rows
 * @param {string} title
 * @param {"load" | "memory" | "fullness"} measure
 */
function overview(rows, title, measure) {
  const text = (/** @type {Row} */ row) =>
    Number.isNaN(row[measure]) ? "unknown" : (measure === "memory" ? bytes : percent)(row[measure]);
  const most = rows.reduce((most, row) => ((row[measure] || 0) > (most[measure] || 0) ? row : most));
  const top = measure === "memory" ? most.memory * HEADROOM : 1;
  const columns = rows.map((row) => {
    const isHigh = measure !== "memory" && row[measure] >= NEAR_LIMIT;
    return el(row.tone === "bad" ? "i.bad" : isHigh ? "i.warn" : "i.accent", {
      "--part": Math.min(1, row[measure] / top || 0).toFixed(2),
      title: `${row.shard.name}: ${text(row)}`,
      "data-action": "filter-shards",
      "data-subject": row.shard.name,
    });
  });
  const remark = most[measure] > 0 && `highest: ${most.shard.name}, ${text(most)}`;
  return el("div", {}, el("h3", {}, title, el("small", {}, remark)), el("div.columns", {}, ...columns));
}

/** @param {Row[]} rows */
function sorted(rows) {
  // Rows that changed places under the pointer or the focus would get clicks that were meant for others.
  const isInUse = byId("shards").matches(":hover, :has(:focus-visible)") && shown.length === rows.length;
  const places = new Map(shown.map((name, place) => [name, -place]));
  const rank = isInUse ? (/** @type {Row} */ row) => places.get(row.shard.name) : ORDERS[order.value];
  const result = rows.toSorted((a, b) => (rank(b) || 0) - (rank(a) || 0));
  shown = result.map(({ shard }) => shard.name);
  return result;
}

/** @param {Snapshot} snapshot */
export function showShards({ topology, nodes }) {
  const nodesOf = (/** @type {Shard} */ shard) => nodes.filter((node) => node.shard === shard.name);
  const all = topology.shards.map((shard) => rowOf(shard, nodesOf(shard)));
  const hasMany = all.length > MANY;
  startsOpen ??= all.length <= FEW;
  const warnings = nodes.map(({ flaws }) =>
    flaws.filter(({ severity }) => severity === "warning").map(({ message }) => message),
  );
  common =
    nodes.length > 1 ? warnings[0].filter((message) => warnings.every((own) => own.includes(message))) : [];
  show(
    "shard-warnings",
    ...common.map((message) => el("p.footnote", {}, prose(visible(`Each node ${message}.`)))),
  );
  byId("shard-tools").hidden = !hasMany;
  show("shard-note", topology.transition ? "while data moves, keys include their copies" : "");
  const hasLimits = all.every(({ memory, fullness }) => Number.isNaN(memory) || !Number.isNaN(fullness));
  show(
    "shard-overview",
    hasMany && overview(all, "Load", "load"),
    hasMany && (hasLimits ? overview(all, "Fullness", "fullness") : overview(all, "Memory", "memory")),
  );

  const wanted = filter.value.trim().toLowerCase();
  const matches = (/** @type {Row} */ { shard }) =>
    [shard.name, shard.master, ...shard.replicas].some((text) => text.toLowerCase().includes(wanted));
  const rows = hasMany ? sorted(all).filter(matches) : all;
  const hasSlots = topology.placement.algorithm === "slots";
  const columns = COLUMNS.map((column) => (column === "Slots" && !hasSlots ? "Weight" : column));
  const head = el("thead", {}, el("tr", {}, ...columns.map((column) => el("th", {}, column))));
  const isOpen = (/** @type {Row} */ { shard }) => (startsOpen && !hasMany) !== toggled.has(shard.name);
  const body = rows.slice(0, showsAll ? undefined : MANY).map((row) => shardRows(row, columns, isOpen(row)));
  show(
    "shards",
    rows.length ? el("table", {}, head, ...body) : note("No shard has that in its name or its addresses."),
    rows.length > MANY &&
      button(showsAll ? `Show only ${MANY}` : `Show all ${rows.length}`, "toggle-all-shards"),
  );
}
