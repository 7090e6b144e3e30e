// The map of the slots: who owns each, and which are on their way to another shard.

/** @import {Ranges, Topology} from "./api.js" */
import { byId, el, show } from "./dom.js";
import { count } from "./format.js";

const SLOTS = 16384;
/** Slots fill the map column by column, so that a range is a band. */
const ROWS = 32;
/** No red, amber or green: those speak of health. */
const COLOURS = ["#4f8ff7", "#9d7bf0", "#2bb3c0", "#e07ab8", "#7c8aa5", "#c9a27e", "#3a5fc8", "#8fd0f0"];
const WAITING = "#7c8aa555";
const MOVED = COLOURS[0];

/**
 * @param {Topology} topology
 * @param {string} name
 */
export function colourOf(topology, name) {
  const index = Math.max(
    0,
    topology.shards.findIndex((shard) => shard.name === name),
  );
  return COLOURS[index] ?? `hsl(${180 + ((index * 53) % 150)} 55% ${45 + ((index * 7) % 25)}%)`;
}

/** @param {Ranges} ranges */
export const sizeOf = (ranges) => ranges.reduce((sum, [first, last]) => sum + last - first + 1, 0);

/**
 * A value for each slot.
 * @param {[string, Ranges][]} entries
 * @returns {(string | undefined)[]}
 */
function spread(entries) {
  const values = new Array(SLOTS).fill(undefined);
  for (const [value, ranges] of entries) {
    for (const [first, last] of ranges) values.fill(value, first, last + 1);
  }
  return values;
}

/** @param {(slot: number) => [string, string]} coloursOf two colours make stripes */
function paint(coloursOf) {
  const map = /** @type {HTMLCanvasElement} */ (byId("slot-map")).getContext("2d");
  if (!map) return;
  map.clearRect(0, 0, SLOTS / ROWS, ROWS);
  for (let slot = 0; slot < SLOTS; slot++) {
    const [x, y] = [Math.floor(slot / ROWS), slot % ROWS];
    map.fillStyle = coloursOf(slot)[(x * 2 + y) % 8 < 4 ? 0 : 1];
    map.fillRect(x, y, 1, 1);
  }
}

/**
 * @param {string} colour
 * @param {string} name
 * @param {string} detail
 */
const legend = (colour, name, detail) =>
  el("li", {}, el("span.swatch", { "--tone": colour }), el("b", {}, name), el("span.quiet", {}, detail));

/** @param {Topology} topology */
function showOwners(topology) {
  const next = topology.transition?.slots;
  const owners = spread(topology.shards.map(({ name, slots }) => [colourOf(topology, name), slots]));
  const heirs = spread(Object.entries(next ?? {}).map(([name, slots]) => [colourOf(topology, name), slots]));
  paint((slot) => [owners[slot] ?? WAITING, heirs[slot] ?? owners[slot] ?? WAITING]);
  const moving = heirs.filter((heir, slot) => heir && heir !== owners[slot]).length;
  show(
    "slot-note",
    moving ? `${count(moving)} striped slots have yet to move` : "0 on the left, 16,383 on the right",
  );
  const entries = topology.shards.map(({ name, slots }) => {
    const [now, then] = [sizeOf(slots), sizeOf((next && Object.hasOwn(next, name) && next[name]) || [])];
    return legend(
      colourOf(topology, name),
      name,
      count(now) + (next && then !== now ? ` → ${count(then)}` : ""),
    );
  });
  show("slot-legend", ...entries);
}

/**
 * On a ring a slot has no owner, but its keys still change over together.
 * @param {Ranges} flipped
 */
function showFlips(flipped) {
  const colours = spread([[MOVED, flipped]]);
  paint((slot) => [colours[slot] ?? WAITING, colours[slot] ?? WAITING]);
  show("slot-note", "keys change over to the new placement slot by slot");
  const done = sizeOf(flipped);
  show(
    "slot-legend",
    legend(MOVED, "changed over", count(done)),
    legend(WAITING, "waiting", count(SLOTS - done)),
  );
}

let painted = "";

/** @param {Topology} topology */
export function showSlots(topology) {
  const subject = JSON.stringify(topology);
  if (subject === painted) return;
  painted = subject;
  const { placement, transition } = topology;
  const hasOwners = [placement, transition?.placement ?? placement].every((own) => own.algorithm === "slots");
  byId("slots").hidden = !hasOwners && !transition;
  if (hasOwners) showOwners(topology);
  else if (transition) showFlips(transition.flipped);
}
