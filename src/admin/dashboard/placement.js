// How keys are placed: the rule, the pins, and the results of the latest advice and audit.

/** @import {Operation, Pin, Snapshot} from "./api.js" */
import { shardName } from "./colours.js";
import { button, el, note, prose, show, table } from "./dom.js";
import { clock, count, keyName, sentence, several, visible } from "./format.js";

/**
 * @typedef {{summary: string, findings: {message: string}[], notes: string[], pins: Pin[], changed: boolean,
 *   ranking?: {name: string, message: string, request: object}[]}} Advice
 * @typedef {{scanned: number, misplaced: number,
 *   examples: {key: string, db: number, shard: string, owner: string}[]}} Audit
 */

/**
 * @param {Operation[]} operations
 * @param {string} kind
 */
const latest = (operations, kind) => operations.findLast((it) => it.kind === kind && it.state === "done");

/** @param {Operation[]} operations */
export const adviceOf = (operations) =>
  /** @type {Advice | undefined} */ (latest(operations, "advice")?.result);

/**
 * The keys that a pin holds, in words.
 * @param {Pin} pin
 */
export function scopeOf({ db, keys, except }) {
  const list = (/** @type {string[]} */ globs) => globs.map(keyName).join(", ");
  const database = db === undefined ? "" : ` in database ${db}`;
  return `${keys ? list(keys) : "all keys"}${database}${except?.length ? `, except ${list(except)}` : ""}`;
}

/** @param {Pin} pin */
const fingerprint = (pin) => JSON.stringify([pin.name, scopeOf(pin)]);

/** @param {Snapshot} snapshot */
function showPins({ pins, topology }) {
  const row = (/** @type {Snapshot["pins"][0]} */ pin) =>
    el(
      "li",
      { "data-key": fingerprint(pin) },
      el("div", {}, el("b", {}, keyName(pin.name)), el("code.quiet", {}, scopeOf(pin))),
      shardName(pin.shard),
      el(
        "div.actions",
        {},
        topology.shards.length > 1 && button("Move", "move-pin", pin.name, `Move the pin ${pin.name}`),
        button("Remove", "remove-pin", pin.name, `Remove the pin ${pin.name}`),
      ),
    );
  show("pins", pins.length ? el("ul.rows", {}, ...pins.map(row)) : note("No keys are pinned."));
}

/** @param {Snapshot} snapshot */
function showAdvice({ operations, topology }) {
  const advice = adviceOf(operations);
  if (!advice) return show("advice");
  const inForce = topology.pins.map(fingerprint);
  const isNew = (/** @type {Pin} */ pin) => !inForce.includes(fingerprint(pin));
  const open = (advice.ranking ?? []).filter(({ name }) =>
    advice.pins.some((pin) => pin.name === name && isNew(pin)),
  );
  const suggestions = open.map(({ name, message }) =>
    el(
      "li",
      { "data-key": name },
      el(
        "div",
        {},
        prose(sentence(message)),
        ...advice.pins.filter((pin) => pin.name === name).map((pin) => el("code.quiet", {}, scopeOf(pin))),
      ),
      button("Add", "add-advised-pin", name, `Add the pin ${name}`),
    ),
  );
  const remarks = [...advice.findings.map(({ message }) => message), ...advice.notes];
  const isOpen = advice.changed && advice.pins.some(isNew);
  // The advice is a whole list, so applying it would drop a pin that was added since.
  const isOutdated = topology.pins.some(({ name }) => advice.pins.every((pin) => pin.name !== name));
  show(
    "advice",
    el("h3", {}, "Advice", el("small", {}, `of ${clock(latest(operations, "advice")?.finished ?? 0)}`)),
    el("p", {}, prose(visible(advice.summary))),
    suggestions.length > 0 && el("ul.rows", {}, ...suggestions),
    remarks.length > 0 &&
      el("ul.remarks.quiet", {}, ...remarks.map((text) => el("li", {}, prose(visible(text))))),
    isOpen && !isOutdated && button("Apply the advice", "apply-advice"),
    isOpen && isOutdated && note("A pin was added since. Add the advised ones singly, or get new advice."),
    !isOpen && advice.changed && note("The advised pins are in force."),
  );
}

/** @param {Snapshot} snapshot */
function showAudit({ operations }) {
  const operation = latest(operations, "audit");
  if (!operation) return show("audit");
  const { scanned, misplaced, examples } = /** @type {Audit} */ (operation.result);
  const rows = examples.map(({ key, db, shard, owner }) => [
    el("code", {}, keyName(key)),
    String(db),
    shard,
    owner,
  ]);
  const strays = table(["Key.wide", "DB.number", "Found on.name", "Belongs on.name"], rows);
  const verdict = misplaced
    ? `${several(misplaced, "misplaced key")} among ${count(scanned)} scanned. Clients cannot reach a misplaced key.`
    : `No misplaced key among ${count(scanned)} scanned.`;
  show(
    "audit",
    el("h3", {}, "Audit", el("small", {}, `of ${clock(operation.finished ?? 0)}`)),
    el(misplaced ? "p.problem.warn" : "p", {}, verdict),
    rows.length > 0 && el("div.scrolls", { tabindex: "0" }, strays),
  );
}

/** @param {Snapshot} snapshot */
export function showPlacement(snapshot) {
  const { placement, cross_shard } = snapshot.topology;
  show("placement-note", `by ${placement.algorithm}`);
  const fate = cross_shard === "atomic" ? "served, atomically" : "refused";
  show("cross-shard", "Requests across shards are ", el("b", {}, fate), ".");
  showPins(snapshot);
  showAdvice(snapshot);
  showAudit(snapshot);
}
