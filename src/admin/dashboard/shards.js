// The verdict, and a card for each shard.

/** @import {NodeStatus, Shard, Snapshot, Topology} from "./api.js" */
import { bar, el, show } from "./dom.js";
import { bytes, count, several } from "./format.js";
import { colourOf, sizeOf } from "./slots.js";

/** The share of `maxmemory` from which a node is worth a look. */
const NEARLY_FULL = 0.9;
const MAX_PROBLEMS = 6;

/** @param {NodeStatus} node */
const isNearlyFull = (node) => node.max_memory > 0 && node.used_memory >= node.max_memory * NEARLY_FULL;

/** @param {NodeStatus} node */
const firstError = (node) => node.flaws.find((flaw) => flaw.severity === "error")?.message;

/** @param {NodeStatus} node */
function toneOf(node) {
  if (!node.healthy) return node.role === "master" ? "bad" : "warn";
  return isNearlyFull(node) || firstError(node) ? "warn" : "good";
}

/**
 * @param {"good" | "warn" | "bad"} tone
 * @param {string} headline
 * @param {string[]} details
 */
export function showBanner(tone, headline, details) {
  const lines = details.map((detail) => el("p", {}, detail));
  show("verdict", el(`div.${tone}`, {}, el("h2", {}, el("span.dot"), headline), ...lines));
  // The tab says it too, for whoever has twenty open.
  document.title = tone === "good" ? "keyway" : `⚠ ${headline} – keyway`;
}

/** @param {Snapshot} snapshot */
export function showVerdict({ topology, nodes, proxies, metrics }) {
  const down = nodes.filter((node) => toneOf(node) === "bad");
  const ailing = [...down, ...nodes.filter((node) => toneOf(node) === "warn")];
  const problems = ailing.slice(0, MAX_PROBLEMS).map((node) => {
    const problem =
      node.problem ?? firstError(node) ?? `it uses ${bytes(node.used_memory)} of ${bytes(node.max_memory)}`;
    return `Shard ${node.shard}, ${node.role} ${node.address}: ${problem}.`;
  });
  if (ailing.length > MAX_PROBLEMS)
    problems.push(`And ${several(ailing.length - MAX_PROBLEMS, "more node")}.`);
  if (topology.frozen) problems.unshift("Frozen: nothing fails over until `keyway unfreeze`.");
  if (!proxies.some((proxy) => proxy.leader))
    problems.unshift("No proxy leads, so nothing can fail over or move.");
  if (/^keyway_store_up 0$/m.test(metrics))
    problems.unshift("The state file or etcd cannot be written, so nothing can change.");

  const total = topology.shards.length;
  const serving = total === 1 ? "The shard is serving" : `All ${total} shards are serving`;
  const [one, many] = down.every((node) => node.refuses_writes)
    ? ["refuses writes", "refuse writes"]
    : ["is down", "are down"];
  if (down.length === 1) showBanner("bad", `Shard ${down[0].shard} ${one}`, problems);
  else if (down.length) showBanner("bad", `${down.length} of ${total} shards ${many}`, problems);
  else if (problems.length) showBanner("warn", `${serving}, but something needs a look`, problems);
  else showBanner("good", serving, []);
}

/** @param {NodeStatus} node */
function nodeRow(node) {
  const figures = [
    bytes(node.used_memory) + (node.max_memory ? ` of ${bytes(node.max_memory)}` : ""),
    node.role === "master" ? several(node.keys, "key") : `lag ${bytes(node.lag_bytes)}`,
    node.upstream && `follows ${node.upstream}`,
  ];
  const address = el(
    "span.mono",
    { title: node.version ? `version ${node.version}` : undefined },
    node.address,
  );
  const role = el(node.role === "master" ? "span.tag.accent" : "span.tag", {}, node.role);
  return el(
    `div.node.${toneOf(node)}`,
    {},
    el(
      "div",
      {},
      el("span.dot", { role: "img", "aria-label": node.healthy ? "healthy" : "unhealthy" }),
      address,
      role,
    ),
    node.problem && el("div.problem", {}, node.problem),
    ...node.flaws
      .filter((flaw) => flaw.message !== node.problem)
      .map((flaw) => el(flaw.severity === "error" ? "div.problem" : "div.quiet", {}, flaw.message)),
    node.up && el("div.quiet", {}, figures.filter(Boolean).join(" · ")),
    node.up && node.max_memory > 0 && bar(node.used_memory / node.max_memory),
  );
}

/**
 * @param {Topology} topology
 * @param {Shard} shard
 * @param {NodeStatus[]} nodes
 */
function card(topology, shard, nodes) {
  const worst = ["bad", "warn"].find((tone) => nodes.some((node) => toneOf(node) === tone));
  const hasSlots = topology.placement.algorithm === "slots";
  const heading = el(
    "h3",
    {},
    el("span.swatch", { "--tone": colourOf(topology, shard.name) }),
    shard.name,
    el("small", {}, hasSlots ? several(sizeOf(shard.slots), "slot") : `weight ${count(shard.weight)}`),
    shard.replicas.length > 0 &&
      el("button", { "data-action": "switchover", "data-subject": shard.name }, "Switch over"),
  );
  const alone =
    shard.replicas.length === 0 && el("div.node.quiet", {}, el("div", {}, "No replica to fail over to"));
  return el(`article.card.shard.${worst ?? ""}`, {}, heading, ...nodes.map(nodeRow), alone);
}

/** @param {Snapshot} snapshot */
export function showShards({ topology, nodes }) {
  const nodesOf = (/** @type {Shard} */ shard) => nodes.filter((node) => node.shard === shard.name);
  show("shards", ...topology.shards.map((shard) => card(topology, shard, nodesOf(shard))));
}
