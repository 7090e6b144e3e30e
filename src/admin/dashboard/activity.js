// The lists: operations, events, hot keys and the fleet.

/** @import {Happening, Operation, Snapshot} from "./api.js" */
import { bar, el, show, table } from "./dom.js";
import { clock, compact, count, duration, visible } from "./format.js";

/** How long the latest operation stays on top of the page if it failed. */
const FAILURE_SHOWN_MS = 10 * 60_000;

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

/** @param {Operation} operation */
function running(operation) {
  const { id, summary, cancelling, keys_done, keys_total, slots_done, slots_total } = operation;
  const cancel = { "data-action": "cancel", "data-subject": String(id), disabled: cancelling };
  const line = el(
    "div",
    {},
    el("span.tag", {}, cancelling ? "cancelling" : "running"),
    el("b", {}, summary),
    el("span.quiet", {}, progressOf(operation)),
    el("button", cancel, "Cancel"),
  );
  const fraction = keys_total ? keys_done / keys_total : slots_done / slots_total;
  return el("div.card.operation.accent", {}, line, Number.isFinite(fraction) && bar(fraction));
}

/** @param {Operation} operation */
function failed({ summary, error, finished }) {
  const when = el("span.quiet", {}, clock(finished ?? 0));
  return el(
    "div.card.operation.bad",
    {},
    el("div", {}, el("span.tag", {}, "failed"), el("b", {}, summary), when),
    error,
  );
}

/** @param {Happening} event */
function eventRow({ time, kind, shard, message, warning }) {
  const tag = warning ? el("span.tag.warn", { title: "a warning" }, kind) : el("span.tag", {}, kind);
  return [el("time", { datetime: time, title: time }, clock(time)), tag, shard, visible(message)];
}

/** @param {Snapshot} snapshot */
export function showActivity({ operations, events, hotKeys, proxies }) {
  const last = operations.at(-1);
  const justFailed =
    last?.state === "failed" && Date.now() - Date.parse(last.finished ?? "") < FAILURE_SHOWN_MS;
  show(
    "operations",
    ...operations.filter(({ state }) => state === "running").map(running),
    justFailed && failed(last),
  );

  const eventTable = table(
    ["Time.quiet", "Kind", "Shard", "What happened.wide"],
    events.toReversed().map(eventRow),
  );
  show("events", events.length ? eventTable : el("p.quiet", {}, "Nothing has happened yet."));

  const keyRows = hotKeys.map(({ key, db, shard, requests }) => [
    visible(key),
    String(db),
    shard,
    compact(requests),
  ]);
  const keyTable = table(["Key.wide.mono", "DB.number", "Shard", "Requests.number"], keyRows);
  show("hot-keys", hotKeys.length ? keyTable : el("p.quiet", {}, "No key stands out."));

  const members = proxies.map(({ id, admin, leader, epoch }) => [
    admin,
    id,
    leader ? "leader" : "member",
    String(epoch),
  ]);
  const fleet = table(["Admin address.mono", "Id.mono", "Role", "Epoch.number"], members);
  show("fleet", proxies.length > 1 && el("div.card", {}, el("h2", {}, "Proxies"), fleet));
}
