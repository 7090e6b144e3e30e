// The sums over the whole deployment.

/** @import {Snapshot} from "./api.js" */
/** @import {Reading} from "./metrics.js" */
import { el, show } from "./dom.js";
import { bytes, compact, count, several } from "./format.js";

/** After a move, the nodes' latest reports may count its copies for this long. */
const SETTLING_MS = 3000;

/** @type {number | undefined} the last count of keys that had no copies in it */
let keysAtRest;
let lastMoving = -Infinity;

/** @param {number} keys */
const amount = (keys) => (keys < 1e6 ? count(keys) : compact(keys));

/**
 * The number of keys, and a remark on it. While data moves, the masters count each copied key twice.
 * @param {Snapshot} snapshot
 * @param {number} sum
 * @returns {[string, string?]}
 */
function keysOf({ topology, operations }, sum) {
  const move = operations.find(({ state, slots_total }) => state === "running" && slots_total > 0);
  if (move || topology.transition) lastMoving = performance.now();
  if (performance.now() - lastMoving > SETTLING_MS) {
    keysAtRest = sum;
    return [amount(sum)];
  }
  if (keysAtRest !== undefined) return [amount(keysAtRest), "before the move"];
  // Once copies are being removed, nobody knows how many are left.
  if (move?.phase === "copying") return [amount(Math.max(0, sum - move.keys_done)), "estimated"];
  return ["–", "unknown while keys move"];
}

/**
 * @param {Snapshot} snapshot
 * @param {Reading} reading
 */
export function showTotals(snapshot, { totals }) {
  const masters = snapshot.nodes.filter((node) => node.role === "master");
  const heard = masters.filter((node) => node.up);
  const sum = (/** @type {"keys" | "used_memory"} */ name) =>
    heard.reduce((sum, node) => sum + node[name], 0);
  const silent = masters.length - heard.length;
  const partial = silent > 0 ? `without ${several(silent, "shard")}` : undefined;
  /** @type {[string, string, string?][]} */
  const figures = [
    partial
      ? [
          "Keys",
          heard.length ? amount(sum("keys")) : "–",
          snapshot.topology.transition ? `${partial}, with copies` : partial,
        ]
      : ["Keys", ...keysOf(snapshot, sum("keys"))],
    ["Masters' memory", heard.length ? bytes(sum("used_memory")) : "–", partial],
    [
      "Clients",
      count(totals.get("keyway_clients") ?? 0),
      snapshot.proxies.length > 1 ? "of this proxy" : undefined,
    ],
    ["Master changes", count(totals.get("keyway_master_changes_total") ?? 0)],
  ];
  const figure = (/** @type {(typeof figures)[0]} */ [name, value, remark]) =>
    el("div", {}, el("dt", {}, name), el("dd", {}, el("b", {}, value), el("small", {}, remark)));
  show("totals", ...figures.map(figure));
}
