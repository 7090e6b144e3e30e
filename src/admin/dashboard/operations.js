// The operations that run or are held up, and how the latest ended.

/** @import {Operation, Snapshot} from "./api.js" */
/** @import {Child} from "./dom.js" */
import { bar, button, el, prose, show } from "./dom.js";
import { clock, count, duration, sentence, several, visible } from "./format.js";

/** How long after a failure a page that is opened still shows it. */
const FAILURE_SHOWN_MS = 10 * 60_000;
/** How long the news of any other end stays. */
const NEWS_SHOWN_MS = 60_000;

/** @type {Map<number, number>} the operations whose end is news to this page, with when it last saw each run */
const followed = new Map();
/** @type {Set<number>} */
const cancelledHere = new Set();
/** @type {Set<number>} */
const dismissed = new Set();

/**
 * Has the page tell how an operation ends, even if it does so before the next poll.
 * @param {number} id
 * @param {boolean} isCancel
 */
export function follow(id, isCancel) {
  followed.set(id, performance.now());
  dismissed.delete(id);
  if (isCancel) cancelledHere.add(id);
}

/** @param {string} id */
export const dismissOutcome = (id) => dismissed.add(Number(id));

/** @param {Operation} operation */
export function progressOf({ phase, keys_done, keys_total, slots_done, slots_total, seconds_left }) {
  const parts = [
    phase,
    keys_total > 0 && `${count(keys_done)} of about ${count(keys_total)} keys`,
    slots_total > 0 && `${count(slots_done)} of ${count(slots_total)} slots`,
    seconds_left && `about ${duration(seconds_left)} left`,
  ];
  return parts.filter(Boolean).join(" · ");
}

/**
 * @param {Operation} operation
 * @param {string} tone
 * @param {string} state
 * @param {{detail: string, action?: HTMLElement}} rest of the first line
 * @param {Child[]} below
 */
const card = ({ id, summary }, tone, state, { detail, action }, ...below) =>
  el(
    `div.card.operation.${tone}`,
    { "data-key": String(id) },
    el(
      "div",
      {},
      el("span.tag", {}, state),
      el("b", {}, visible(summary)),
      el("span.quiet", {}, detail),
      action,
    ),
    ...below,
  );

/** @param {string | null | undefined} text */
const remark = (text) => text && el("p", {}, prose(sentence(text)));

/** @param {Operation} operation */
function running(operation) {
  const { id, cancelling, waiting_for, keys_done, keys_total, slots_done, slots_total } = operation;
  const fraction = keys_total ? keys_done / keys_total : slots_done / slots_total;
  // An estimate assumes that the work goes on.
  const isGoingOn = !cancelling && !waiting_for;
  const detail = isGoingOn ? progressOf(operation) : operation.phase;
  const action = cancelling ? undefined : button("Cancel", "cancel", String(id), `Cancel operation ${id}`);
  return card(
    operation,
    waiting_for ? "warn" : "accent",
    cancelling ? "cancelling" : "running",
    { detail, action },
    remark(waiting_for && `It waits, and tries again: ${waiting_for}`),
    isGoingOn && Number.isFinite(fraction) && bar(fraction),
  );
}

/** @param {Operation} operation */
const lingering = (operation) =>
  card(
    operation,
    "warn",
    `${operation.state}, not cleaned up`,
    { detail: "" },
    remark(operation.waiting_for),
  );

/** @param {Operation} operation */
function ended(operation) {
  const { id, state, error, finished, cancelling, keys_done, slots_total } = operation;
  const wasTooLate = state !== "cancelled" && (cancelling || cancelledHere.has(id));
  const moved = slots_total > 0 ? ` · ${several(keys_done, "key")} moved` : "";
  const action = button("Dismiss", "dismiss-outcome", String(id), `Dismiss the outcome of operation ${id}`);
  return card(
    operation,
    state === "failed" ? "bad" : wasTooLate ? "warn" : state === "done" ? "good" : "",
    state,
    { detail: clock(finished ?? 0) + moved, action },
    wasTooLate && remark("It had ended before the cancel could stop it. Nothing was undone"),
    remark(error),
  );
}

/** @param {Snapshot} snapshot */
export function showOperations({ operations }) {
  const isRunning = (/** @type {Operation} */ { state }) => state === "running";
  const open = operations.filter((operation) => isRunning(operation) || operation.waiting_for);
  open.forEach(({ id }) => followed.set(id, performance.now()));
  show("operations", ...open.map((operation) => (isRunning(operation) ? running : lingering)(operation)));

  const isNews = (/** @type {Operation} */ { id, state, finished }) =>
    state === "failed"
      ? followed.has(id) || Date.now() - Date.parse(finished ?? "") < FAILURE_SHOWN_MS
      : performance.now() - (followed.get(id) ?? -Infinity) < NEWS_SHOWN_MS;
  const news = operations.filter((operation) => !open.includes(operation) && isNews(operation));
  // A later operation replaces the news of an earlier one, but not the answer to a cancel that came too late.
  const stays = (/** @type {Operation} */ operation) =>
    operation === operations.at(-1) ||
    operation.state === "failed" ||
    operation.id === [...cancelledHere].at(-1);
  const outcomes = news.filter((operation) => stays(operation) && !dismissed.has(operation.id));
  show("outcomes", ...outcomes.slice(-2).map(ended));
}
