// The admin API, and the parts of its answers that the dashboard reads.

/**
 * @typedef {[number, number][]} Ranges
 * @typedef {{name: string, master: string, replicas: string[], slots: Ranges, weight: number}} Shard
 * @typedef {{algorithm: string}} Placement
 * @typedef {{placement: Placement, slots: Record<string, Ranges>, flipped: Ranges}} Transition
 * @typedef {{epoch: number, frozen: boolean, placement: Placement, pins: unknown[], shards: Shard[],
 *   transition?: Transition}} Topology
 * @typedef {{shard: string, address: string, role: string, upstream: string | null, up: boolean,
 *   healthy: boolean, problem: string | null, lag_bytes: number, used_memory: number, max_memory: number,
 *   keys: number, version: string | null, refuses_writes: boolean, flaws: Flaw[]}} NodeStatus
 * @typedef {{severity: "error" | "warning", message: string}} Flaw
 * @typedef {{id: number, kind: string, summary: string, state: string, error: string | null,
 *   finished: string | null, cancelling: boolean, phase: string, keys_done: number, keys_total: number,
 *   slots_done: number, slots_total: number, seconds_left: number | null}} Operation
 * @typedef {{id: string, admin: string, leader: boolean, epoch: number}} ProxyInfo
 * @typedef {{time: string, kind: string, shard: string | null, message: string, warning: boolean}} Happening
 * @typedef {{key: string, db: number, shard: string, requests: number}} HotKey
 * @typedef {{topology: Topology, nodes: NodeStatus[], operations: Operation[], proxies: ProxyInfo[],
 *   events: Happening[], hotKeys: HotKey[], metrics: string}} Snapshot
 */

const TOKEN = "keyway-token";
/** A proxy that is frozen must not look like one that is calm. */
const READ_TIMEOUT_MS = 5000;

/** The API wants a token, or another one. */
export class Unauthorized extends Error {}

export const hasToken = () => sessionStorage.getItem(TOKEN) !== null;

/** @param {string} token */
export function setToken(token) {
  // Tokens are printable ASCII, and fetch throws on a header that is not.
  sessionStorage.setItem(TOKEN, token.trim().replace(/[^!-~]/g, "?"));
}

/**
 * @param {string} path relative, so that the dashboard also works under a reverse proxy's prefix
 * @param {RequestInit} options
 */
async function request(path, options) {
  const headers = new Headers({ "Content-Type": "application/json" });
  if (hasToken()) headers.set("Authorization", `Bearer ${sessionStorage.getItem(TOKEN)}`);
  const response = await fetch(path, { ...options, headers });
  if (response.ok) return response;
  const { error } = await response.json().catch(() => ({ error: `it answered ${response.status}` }));
  throw response.status === 401 ? new Unauthorized(error) : new Error(error);
}

/** @returns {Promise<Snapshot>} */
export async function snapshot() {
  const options = { signal: AbortSignal.timeout(READ_TIMEOUT_MS) };
  const get = async (/** @type {string} */ path) => (await request(`api/v1/${path}`, options)).json();
  const [topology, nodes, operations, proxies, events, hotKeys, metrics] = await Promise.all([
    get("topology"),
    get("nodes"),
    get("operations"),
    get("proxies"),
    get("events?limit=200"),
    get("hotkeys?limit=10"),
    request("metrics", options).then((response) => response.text()),
  ]);
  return { topology, nodes, operations, proxies, events, hotKeys, metrics };
}

/**
 * @param {string} path under /api/v1
 * @param {object} body
 */
export async function post(path, body) {
  return (await request(`api/v1/${path}`, { method: "POST", body: JSON.stringify(body) })).json();
}

/** @param {unknown} error */
export const reason = (error) => (error instanceof Error ? error.message : String(error));
