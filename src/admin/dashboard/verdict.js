// The banner: whether all is well, and what is not.

/** @import {Loss, NodeStatus, Snapshot} from "./api.js" */
/** @import {Child} from "./dom.js" */
/** @import {Reading} from "./metrics.js" */
import { button, el, prose, show } from "./dom.js";
import { bytes, clock, several, visible } from "./format.js";

/** @typedef {"good" | "warn" | "bad"} Tone */

/** The share of `maxmemory`, or of a core, from which a node is worth a look. */
export const NEAR_LIMIT = 0.9;
const MAX_PROBLEMS = 5;

/**
 * What is wrong with a node, if anything.
 * @param {NodeStatus} node
 */
export function problemOf({ problem, flaws, used_memory, max_memory }) {
  const isNearlyFull = max_memory > 0 && used_memory >= max_memory * NEAR_LIMIT;
  return (
    problem ??
    flaws.find((flaw) => flaw.severity === "error")?.message ??
    (isNearlyFull ? `uses ${bytes(used_memory)} of its ${bytes(max_memory)}` : undefined)
  );
}

/**
 * @param {NodeStatus} node
 * @returns {Tone}
 */
export function toneOf(node) {
  if (!node.healthy && node.role === "master") return "bad";
  return problemOf(node) ? "warn" : "good";
}

/**
 * @param {Tone} tone
 * @param {string} headline
 * @param {Child[]} lines
 */
export function showBanner(tone, headline, lines) {
  show("verdict", el(`div.${tone}`, {}, el("h2", {}, el("span.dot"), headline), ...lines));
  // The tab says it too, for whoever has twenty open.
  document.title = tone === "good" ? "keyway" : `⚠ ${headline} – keyway`;
}

/**
 * @param {string} text
 * @param {HTMLElement} [remedy]
 */
export const line = (text, remedy) =>
  el("p", { "data-key": remedy?.dataset.subject }, prose(visible(text)), remedy);

/** @param {Loss} loss */
const lossLine = ({ shard, time, message }) =>
  line(
    `Shard ${shard}, ${clock(time)}: ${message}.`,
    button("Dismiss", "dismiss-loss", shard, `Dismiss the notice of shard ${shard}`),
  );

/**
 * @param {Child[]} lines
 * @param {string} noun
 */
function limited(lines, noun) {
  const more = lines.length - MAX_PROBLEMS;
  return more > 0 ? [...lines.slice(0, MAX_PROBLEMS), line(`And ${several(more, `more ${noun}`)}.`)] : lines;
}

/**
 * @param {Snapshot} snapshot
 * @param {Reading} reading
 */
export function showVerdict({ topology, nodes, proxies, losses, refusals, operations }, { totals }) {
  const down = nodes.filter((node) => toneOf(node) === "bad");
  const unhealthy = [...down, ...nodes.filter((node) => toneOf(node) === "warn")];
  const refused = `${several(refusals?.last_minute ?? 0, "request")} refused in the last minute`;
  const latest = refusals?.latest ? ` The latest: ${refusals.latest}` : "";
  const isMoving = operations.some(({ state, waiting_for }) => state === "running" || waiting_for);
  const problems = [
    ...limited(losses.map(lossLine), "notice"),
    totals.get("keyway_store_up") === 0 &&
      line("The state file or etcd cannot be written, so nothing can change."),
    !proxies.some((proxy) => proxy.leader) && line("No proxy leads, so nothing can fail over or move."),
    topology.frozen && line("Frozen: nothing fails over or is repaired until you unfreeze."),
    topology.transition && !isMoving && line("A change of placement is half done. A rebalance finishes it."),
    refusals?.rising && line(`Refusals are rising: ${refused}.${latest}`),
    ...limited(
      unhealthy.map((node) => line(`Shard ${node.shard}, ${node.role} ${node.address}: ${problemOf(node)}.`)),
      "node",
    ),
  ].filter(Boolean);

  const total = topology.shards.length;
  const serving = total === 1 ? "The shard is serving" : `All ${total} shards are serving`;
  const [one, many] = down.every((node) => node.refuses_writes)
    ? ["refuses writes", "refuse writes"]
    : ["is down", "are down"];
  const emptied = losses.filter(({ keys }) => keys === 0);
  if (down.length === 1) showBanner("bad", `Shard ${down[0].shard} ${one}`, problems);
  else if (down.length) showBanner("bad", `${down.length} of ${total} shards ${many}`, problems);
  else if (emptied.length === 1) showBanner("bad", `Shard ${emptied[0].shard} has lost its data`, problems);
  else if (emptied.length) showBanner("bad", `${emptied.length} shards have lost their data`, problems);
  else if (problems.length) showBanner("warn", `${serving}, but something needs a look`, problems);
  else showBanner("good", serving, [(refusals?.last_minute ?? 0) > 0 && line(`${refused}.${latest}`)]);
}
