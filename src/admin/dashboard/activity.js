// The lists: events, hot keys and the fleet.

/** @import {LoggedEvent, HotKey, Snapshot} from "./api.js" */
import { byId, el, note, prose, show, table } from "./dom.js";
import { clock, compact, keyName, sentence, several } from "./format.js";

/** @param {LoggedEvent} event */
function eventLine({ time, kind, shard, message, warning, request }) {
  return el(
    "li",
    { "data-key": time, title: request },
    el("time.quiet", { datetime: time, title: time }, clock(time)),
    warning ? el("span.tag.warn", { title: "a warning" }, kind) : el("span.tag", {}, kind),
    prose(sentence(shard === null ? message : `Shard ${shard}: ${message}`)),
  );
}

/** @param {HotKey} hot */
function hotKeyRow({ key, length, db, shard, requests }) {
  const whole = length !== undefined && el("span.quiet", {}, `… (${several(length, "byte")})`);
  return [el("span", {}, el("code", {}, keyName(key)), whole), String(db), shard, compact(requests)];
}

/** @param {Snapshot} snapshot */
export function showActivity({ events, hotKeys, proxies }) {
  const list = el("ol.events", {}, ...events.toReversed().map(eventLine));
  show("events", events.length ? list : note("Nothing has happened since this proxy started."));

  const keys = table(["Key.wide", "DB.number", "Shard.name", "Requests.number"], hotKeys.map(hotKeyRow));
  show("hot-keys", hotKeys.length ? keys : note("No key stands out."));

  const members = proxies.map(({ id, admin, leader, epoch }) => [
    admin,
    id,
    leader ? "leader" : "member",
    String(epoch),
  ]);
  byId("fleet-card").hidden = proxies.length < 2;
  show("fleet", table(["Admin address.wide", "Id", "Role", "Epoch.number"], members));
}
