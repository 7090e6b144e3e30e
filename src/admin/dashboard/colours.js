// A colour for each shard, which it keeps while others come and go, and from one visit to the next.

/** @import {Topology} from "./api.js" */
import { el } from "./dom.js";

/** No red, amber or green: those speak of health. */
export const PALETTE = [
  "#4f8ff7",
  "#9d7bf0",
  "#2bb3c0",
  "#e07ab8",
  "#7c8aa5",
  "#c9a27e",
  "#3a5fc8",
  "#8fd0f0",
];

/** @type {Map<string, number>} each shard's place in the palette, which repeats */
let places = new Map();

/** @param {Topology} topology */
export function assignColours({ id, shards }) {
  const item = `keyway-colours-${id}`;
  /** @type {Map<string, number>} */
  const stored = new Map(JSON.parse(localStorage.getItem(item) ?? "[]"));
  const taken = new Set(shards.map(({ name }) => stored.get(name)));
  let free = 0;
  const take = () => {
    while (taken.has(free)) free++;
    return free++;
  };
  places = new Map(shards.map(({ name }) => [name, stored.get(name) ?? take()]));
  localStorage.setItem(item, JSON.stringify([...places]));
}

/** @param {string} shard */
export const colourOf = (shard) => PALETTE[(places.get(shard) ?? 0) % PALETTE.length];

/** @param {string} shard */
export const shardName = (shard) =>
  el("span.named", {}, el("span.swatch", { "--tone": colourOf(shard) }), el("b", {}, shard));
