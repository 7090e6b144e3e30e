// The answer to a dry run, as an operator reads it.

/** @import {Ranges} from "./api.js" */
/** @import {Child} from "./dom.js" */
import { el, note, prose, table } from "./dom.js";
import { bytes, count, keyName, percent, sentence, several } from "./format.js";
import { sizeOf } from "./slots.js";

/**
 * @typedef {object} Plan
 * @property {boolean} exact
 * @property {number} keys
 * @property {number} bytes
 * @property {number} moved
 * @property {{from: string, to: string, slots: Ranges, keys: number, bytes: number}[]} moves
 * @property {{name: string, load?: number, load_before?: number}[]} shards
 * @property {{name: string, change: string, to: string | null}[]} pins
 * @property {string[]} warnings
 * @property {string[]} notes
 * @property {boolean} needs_force
 */

const MAX_ROWS = 8;

/**
 * @param {string[]} columns
 * @param {Child[][]} rows the most telling first
 * @param {string} noun
 */
function excerpt(columns, rows, noun) {
  const more = rows.length - MAX_ROWS;
  return [
    rows.length > 0 && table(columns, rows.slice(0, MAX_ROWS)),
    more > 0 && note(`And ${several(more, noun)}.`),
  ];
}

/** @param {string} text */
export const warning = (text) => el("p.problem.warn", {}, prose(sentence(text)));

/**
 * @param {Plan} plan
 * @returns {Child[]}
 */
export function describe({ exact, keys, bytes: size, moved, moves, shards, pins, warnings, notes }) {
  const amount = `${exact ? "" : "About "}${several(keys, "key")} will move while clients are served`;
  const none = exact ? "No keys need to move." : "No keys of the sample need to move.";
  const steps = moves
    .toSorted((a, b) => b.keys - a.keys)
    .map(({ from, to, slots, keys }) => [from, to, slots.length ? count(sizeOf(slots)) : "–", count(keys)]);
  const loads = shards
    .filter(({ load }) => load !== undefined)
    .toSorted((a, b) => (b.load_before ?? 0) - (a.load_before ?? 0))
    .map(({ name, load, load_before }) => [name, percent(load_before ?? 0), percent(load ?? 0)]);
  return [
    ...warnings.map(warning),
    ...notes.map((text) => el("p", {}, prose(sentence(text)))),
    // The warnings have named those that are dropped.
    ...pins
      .filter(({ to }) => to !== null)
      .map(({ name, change, to }) =>
        el("p", {}, `The pin ${keyName(name)} is ${change}, and will be on shard ${to}.`),
      ),
    el("p", {}, keys > 0 ? `${amount}: ${bytes(size)}, or ${percent(moved)} of all keys.` : none),
    ...excerpt(["From.name", "To.name", "Slots.number", "Keys.number"], steps, "smaller move"),
    ...excerpt(["Shard.name", "Share of the load.number", "Afterwards.number"], loads, "less busy shard"),
  ];
}
