// The fields of a dialog, and what is read from them. Each is named as the API names it.

/** @import {Ranges} from "./api.js" */
import { el } from "./dom.js";
import { SLOTS } from "./slots.js";

/** @typedef {Record<string, string>} Values the fields' contents by name */

/**
 * @param {string} label
 * @param {HTMLElement} control
 * @param {string} [hint]
 */
const labelled = (label, control, hint) =>
  el("label", {}, el("span", {}, label), control, hint && el("small", {}, hint));

/**
 * @param {string} label
 * @param {string} name
 * @param {{hint?: string, placeholder?: string, value?: string, required?: boolean, inputmode?: string}} options
 */
export function input(label, name, { hint, ...attributes } = {}) {
  return labelled(
    label,
    el("input", { name, spellcheck: "false", autocapitalize: "off", ...attributes }),
    hint,
  );
}

/**
 * @param {string} label
 * @param {string} name
 * @param {[string, string][]} options each value with its text; the first is chosen
 * @param {string} [hint]
 */
export function choice(label, name, options, hint) {
  const select = el("select", { name }, ...options.map(([value, text]) => el("option", { value }, text)));
  return labelled(label, select, hint);
}

/**
 * A mistake in a field, worded as the API words one.
 * @param {string} name
 * @param {string} problem
 */
export const invalid = (name, problem) => new Error(`\`${name}\`: ${problem}`);

/**
 * @param {Values} values
 * @param {string} name
 * @param {number} least
 */
export function wholeNumber(values, name, least) {
  const text = values[name];
  if (text === "") return undefined;
  if (!/^\d+$/.test(text) || Number(text) < least)
    throw invalid(name, `expected a whole number, ${least} or more`);
  if (!Number.isSafeInteger(Number(text))) throw invalid(name, "the number is too large");
  return Number(text);
}

/** @param {string} text */
export const words = (text) => text.split(/[\s,]+/).filter(Boolean);

/**
 * Patterns are parted by spaces alone, since keys often hold commas. `?` matches a space.
 * @param {string} text
 */
export function patterns(text) {
  return text === "" ? undefined : text.split(/,?\s+/);
}

/**
 * @param {string} text such as "0-99, 5000"
 * @returns {Ranges}
 */
export function slotRanges(text) {
  return words(text.replace(/\s*[-–]\s*/g, "-")).map((range) => {
    const [, first, last = first] = range.match(/^(\d+)(?:-(\d+))?$/) ?? [];
    if (first === undefined) throw invalid("slots", "expected slots and ranges, such as 0-99, 5000");
    if (Number(last) >= SLOTS) throw invalid("slots", `slots run from 0 to ${SLOTS - 1}`);
    if (Number(first) > Number(last)) throw invalid("slots", `the range ${range} ends before it starts`);
    return [Number(first), Number(last)];
  });
}

/** @param {string} text such as "a=2, b=1" */
export function weights(text) {
  const entries = words(text.replace(/\s*=\s*/g, "=")).map((entry) => {
    const [, shard, weight] = entry.match(/^(.+)=(\d+)$/) ?? [];
    if (!shard) throw invalid("weights", "expected shards with whole numbers, such as a=2, b=1");
    return [shard, Number(weight)];
  });
  return Object.fromEntries(entries);
}
