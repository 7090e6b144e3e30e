// Finds where a key lives, and who owns a slot.

/** @import {Topology} from "./api.js" */
import { get, reason } from "./api.js";
import { byId, el, prose, show } from "./dom.js";
import { keyName, sentence, visible } from "./format.js";
import { SLOTS, ownership, slotAt } from "./slots.js";

const keyField = /** @type {HTMLInputElement} */ (byId("lookup-key"));
const dbField = /** @type {HTMLInputElement} */ (byId("lookup-db"));

/** @type {Topology | undefined} */
let topology;
/** @type {{key: string, db: string} | undefined} */
let question;

/**
 * Percent-encodes a key, reading `\xff` as that byte, which is how the page shows one that is not text.
 * @param {string} key
 */
function encode(key) {
  const text = (/** @type {string} */ part) =>
    [...new TextEncoder().encode(part)].map((byte) => `%${byte.toString(16).padStart(2, "0")}`).join("");
  const parts = key.split(/\\x([89a-f][0-9a-f])/);
  return parts.map((part, index) => (index % 2 ? `%${part}` : text(part))).join("");
}

/** @param {{key: string, db: string}} question */
async function locate({ key, db }) {
  try {
    const { slot, shard, master, pin } = await get(
      `locate?key=${encode(key)}${db ? `&db=${encodeURIComponent(db)}` : ""}`,
    );
    const pinned = pin === null ? "" : ` The pin ${visible(pin)} places it.`;
    const place = ` belongs on shard ${shard}, whose master is ${master}. Its slot is ${slot}.${pinned}`;
    return el("p", {}, "The key ", el("code", {}, keyName(key)), place);
  } catch (error) {
    return el("p.error", {}, prose(sentence(reason(error).replace("`db`", "Database"))));
  }
}

async function answer() {
  const asked = question;
  if (!asked) return;
  const key = await locate(asked);
  if (asked !== question) return;
  // A number may be meant as either.
  const isSlot = /^\d+$/.test(asked.key) && Number(asked.key) < SLOTS;
  show("lookup-answer", isSlot && topology && el("p", {}, ownership(topology, Number(asked.key))), key);
}

/**
 * Keeps the answer true as keys move.
 * @param {Topology} now
 */
export function updateLookup(now) {
  const hasChanged = now.epoch !== topology?.epoch;
  topology = now;
  if (hasChanged) answer();
}

byId("lookup").onsubmit = (event) => {
  event.preventDefault();
  question = { key: keyField.value, db: dbField.value.trim() };
  answer();
};
byId("slot-map").onpointermove = (event) => {
  byId("slot-map").title = topology ? ownership(topology, slotAt(event)) : "";
};
byId("slot-map").onclick = (event) => {
  keyField.value = String(slotAt(event));
  question = { key: keyField.value, db: "" };
  answer();
};
