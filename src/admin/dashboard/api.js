// The admin API, and the parts of its answers that the dashboard reads.

/**
 * @typedef {[number, number][]} Ranges
 * @typedef {{name: string, master: string, replicas: string[], slots: Ranges, weight: number}} Shard
 * @typedef {{algorithm: string, hash: string, hash_tag: string}} Placement
 * @typedef {{name: string, db?: number, keys?: string[], except?: string[]}} Pin
 * @typedef {{placement: Placement, slots: Record<string, Ranges>, flipped: Ranges}} Transition
 * @typedef {{id: string, epoch: number, frozen: boolean, cross_shard?: string, placement: Placement,
 *   pins: Pin[], shards: Shard[], transition?: Transition}} Topology
 * @typedef {{shard: string, address: string, role: string, upstream: string | null, up: boolean,
 *   healthy: boolean, problem: string | null, lag_bytes: number, used_memory: number, max_memory: number,
 *   keys: number, load: number | null, version: string | null, refuses_writes: boolean,
 *   flaws: Flaw[]}} NodeStatus
 * @typedef {{severity: "error" | "warning", message: string}} Flaw
 * @typedef {{id: number, kind: string, summary: string, state: string, error: string | null, result: unknown,
 *   finished: string | null, cancelling: boolean, phase: string, waiting_for?: string, keys_done: number,
 *   keys_total: number, slots_done: number, slots_total: number, seconds_left: number | null}} Operation
 * @typedef {{id: string, admin: string, leader: boolean, epoch: number}} ProxyInfo
 * @typedef {{time: string, kind: string, shard: string | null, message: string, warning: boolean,
 *   request?: string}} LoggedEvent
 * @typedef {{key: string, length?: number, db: number, shard: string, requests: number}} HotKey
 * @typedef {{shard: string, time: string, keys: number, message: string}} Loss
 * @typedef {{last_minute: number, rising: boolean, latest: string | null}} Refusals
 *
 * @typedef {object} Snapshot
 * @property {Topology} topology
 * @property {NodeStatus[]} nodes
 * @property {Operation[]} operations
 * @property {ProxyInfo[]} proxies
 * @property {LoggedEvent[]} events
 * @property {HotKey[]} hotKeys
 * @property {Loss[]} losses
 * @property {(Pin & {shard: string})[]} pins
 * @property {Refusals | undefined} refusals absent while other proxies are slow to tell theirs
 * @property {string} metrics
 */

const TOKEN = "keyway-token";
/** A proxy that is frozen must not look like one that is calm. */
const READ_TIMEOUT_MS = 5000;
/** Longer than a proxy waits for its leader, so that its own explanation comes first. */
const CHANGE_TIMEOUT_MS = 90_000;

/** The API wants a token, or another one. */
export class Unauthorized extends Error {}

/** No answer came from keyway itself, so nothing is known of what it did. */
export class NoAnswer extends Error {}

export const hasToken = () => sessionStorage.getItem(TOKEN) !== null;

/** @param {string} token */
export function setToken(token) {
  // Tokens are printable ASCII, and fetch throws on a header that is not.
  sessionStorage.setItem(TOKEN, token.trim().replace(/[^!-~]/g, "?"));
}

/**
 * @param {string} path relative, so that the dashboard also works under a reverse proxy's prefix
 * @param {number} timeout
 * @param {RequestInit} options
 */
async function request(path, timeout, options = {}) {
  const headers = new Headers({ "Content-Type": "application/json" });
  if (hasToken()) headers.set("Authorization", `Bearer ${sessionStorage.getItem(TOKEN)}`);
  const signal = AbortSignal.timeout(timeout);
  /** @returns {never} */
  const lost = () => {
    throw new NoAnswer(signal.aborted ? `No answer came in ${timeout / 1000} s` : "The connection failed");
  };
  const response = await fetch(path, { ...options, headers, signal }).catch(lost);
  if (response.ok) return response.text().catch(lost);
  const { error } = await response.json().catch(() => ({}));
  if (typeof error !== "string") throw new NoAnswer(`A server on the way answered ${response.status}`);
  throw response.status === 401 ? new Unauthorized(error) : new Error(error);
}

/** @param {string} path under /api/v1 */
export const get = async (path) => JSON.parse(await request(`api/v1/${path}`, READ_TIMEOUT_MS));

/**
 * @param {string} method
 * @param {string} path under /api/v1
 * @param {object} body
 */
export async function send(method, path, body) {
  return JSON.parse(
    await request(`api/v1/${path}`, CHANGE_TIMEOUT_MS, { method, body: JSON.stringify(body) }),
  );
}

/** @returns {Promise<Snapshot>} */
export async function snapshot() {
  const [topology, nodes, operations, proxies, events, hotKeys, losses, pins, refusals, metrics] =
    await Promise.all([
      get("topology"),
      get("nodes"),
      get("operations"),
      get("proxies"),
      get("events?limit=200"),
      get("hotkeys?limit=10"),
      get("losses"),
      get("pins"),
      get("refusals").catch(() => undefined),
      request("metrics", READ_TIMEOUT_MS),
    ]);
  return { topology, nodes, operations, proxies, events, hotKeys, losses, pins, refusals, metrics };
}

/** @param {unknown} error */
export const reason = (error) => (error instanceof Error ? error.message : String(error));
