// The map of the slots: who owns each, and which are on their way to another shard.

/** @import {Ranges, Snapshot, Topology} from "./api.js" */
import { PALETTE, colourOf } from "./colours.js";
import { byId, el, show } from "./dom.js";
import { count, sentence, several } from "./format.js";

export const SLOTS = 16384;
/** Slots fill the map column by column, so that a range is a band. */
const ROWS = 32;
const WAITING = "#7c8aa555";
const MOVED = PALETTE[0];
/** A longer legend would be harder to read than none. */
const MAX_LEGEND = 12;

const canvas = /** @type {HTMLCanvasElement} */ (byId("slot-map"));

/**
 * @param {Ranges} ranges
 * @param {number} slot
 */
const holds = (ranges, slot) => ranges.some(([first, last]) => first <= slot && slot <= last);

/**
 * Who owns a slot, in words.
 * @param {Topology} topology
 * @param {number} slot
 */
export function ownership({ shards, transition }, slot) {
  const owner = shards.find(({ slots }) => holds(slots, slot));
  if (!owner) return `Slot ${slot} has no owner, since keys are not placed by slots.`;
  const [nextOwner] = Object.entries(transition?.slots ?? {}).find(([, slots]) => holds(slots, slot)) ?? [
    owner.name,
  ];
  const move = nextOwner === owner.name ? "" : ` It is part of a move to shard ${nextOwner}.`;
  return `Slot ${slot} belongs to shard ${owner.name}, whose master is ${owner.master}.${move}`;
}

/** @param {MouseEvent} event on the map */
export function slotAt({ offsetX, offsetY }) {
  const cell = (/** @type {number} */ share, /** @type {number} */ cells) =>
    Math.min(cells - 1, Math.max(0, Math.floor(share * cells)));
  return cell(offsetX / canvas.clientWidth, SLOTS / ROWS) * ROWS + cell(offsetY / canvas.clientHeight, ROWS);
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
  const map = canvas.getContext("2d");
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

/**
 * Returns how many slots are striped.
 * @param {Topology} topology
 */
function showOwners({ shards, transition }) {
  const next = transition && new Map(Object.entries(transition.slots));
  const owners = spread(shards.map(({ name, slots }) => [name, slots]));
  const nextOwners = next ? spread([...next]) : owners;
  const colour = (/** @type {string | undefined} */ name) => (name ? colourOf(name) : WAITING);
  paint((slot) => [colour(owners[slot]), colour(nextOwners[slot] ?? owners[slot])]);
  const sizes = shards.map(({ name, slots }) => {
    return { name, now: sizeOf(slots), then: sizeOf(next ? (next.get(name) ?? []) : slots) };
  });
  const changing = sizes.filter(({ now, then }) => now !== then);
  changing.sort((a, b) => Math.abs(b.then - b.now) - Math.abs(a.then - a.now));
  const entries = (sizes.length > MAX_LEGEND ? changing.slice(0, MAX_LEGEND) : sizes).map(
    ({ name, now, then }) =>
      legend(colourOf(name), name, count(now) + (then === now ? "" : ` → ${count(then)}`)),
  );
  show("slot-legend", ...entries);
  return nextOwners.filter((nextOwner, slot) => nextOwner && nextOwner !== owners[slot]).length;
}

/**
 * On a ring a slot has no owner, but its keys still change over together.
 * @param {Ranges} flipped
 */
function showFlips(flipped) {
  const colours = spread([[MOVED, flipped]]);
  paint((slot) => [colours[slot] ?? WAITING, colours[slot] ?? WAITING]);
  const done = sizeOf(flipped);
  show(
    "slot-legend",
    legend(MOVED, "changed over", count(done)),
    legend(WAITING, "not yet", count(SLOTS - done)),
  );
}

let painted = "";
let striped = 0;

/** @param {Snapshot} snapshot */
export function showSlots({ topology, operations }) {
  const { placement, transition } = topology;
  const hasOwners = [placement, transition?.placement ?? placement].every((own) => own.algorithm === "slots");
  byId("slots").hidden = !hasOwners && !transition;
  byId("move-slots").hidden = placement.algorithm !== "slots";
  const subject = JSON.stringify(topology);
  if (subject !== painted) {
    painted = subject;
    if (hasOwners) striped = showOwners(topology);
    else if (transition) showFlips(transition.flipped);
  }

  const move = operations.findLast(({ slots_total }) => slots_total > 0);
  const isGoingOn = move?.state === "running" && !move.cancelling;
  const slots = hasOwners ? several(striped, "striped slot") : "slots that have not changed over";
  const fate = isGoingOn
    ? `${slots} ${striped === 1 ? "has" : "have"} yet to move`
    : `the move has stopped, and ${slots} will stay`;
  const obstacle = move?.waiting_for ? "; it waits for a shard, as told above" : "";
  show(
    "slot-note",
    transition && (striped > 0 || !hasOwners)
      ? sentence(fate + obstacle)
      : "Each key hashes to a slot: 0 is on the left, and 16,383 on the right.",
  );
}
