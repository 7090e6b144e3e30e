// Rates and latencies, from the differences between readings of /metrics.

/**
 * @typedef {{requests: number, buckets: Map<number, number>}} Counts
 * @typedef {{time: number, totals: Map<string, number>, scopes: Map<string, Counts>}} Reading
 * @typedef {{requests: number, median: number, tail: number}} Traffic each NaN where it is unknown
 */

const SAMPLE = /^(keyway_\w+)(\{.*\})? (\S+)$/gm;
const TRAFFIC = /^keyway_(?:(shard|user)_)?(requests_total|request_duration_seconds_bucket)$/;

/**
 * @param {string} labels
 * @param {string} name
 */
function label(labels, name) {
  const value = labels.match(new RegExp(`[{,]${name}="((?:[^"\\\\]|\\\\.)*)"`))?.[1] ?? "";
  return value.replace(/\\(["\\])/g, "$1");
}

/**
 * Sums each metric over its labels, and the traffic by scope: "all", "shard NAME" and "user NAME".
 * @param {string} text in Prometheus's format
 * @returns {Reading}
 */
export function read(text) {
  /** @type {Reading} */
  const reading = { time: performance.now(), totals: new Map(), scopes: new Map() };
  for (const [, name, labels, value] of text.matchAll(SAMPLE)) {
    reading.totals.set(name, (reading.totals.get(name) ?? 0) + Number(value));
    const [, by, series] = name.match(TRAFFIC) ?? [];
    if (!series) continue;
    const scope = by ? `${by} ${label(labels, by)}` : "all";
    const counts = reading.scopes.get(scope) ?? { requests: 0, buckets: new Map() };
    reading.scopes.set(scope, counts);
    if (series === "requests_total") counts.requests += Number(value);
    else counts.buckets.set(Number(label(labels, "le").replace("+Inf", "Infinity")), Number(value));
  }
  return reading;
}

/**
 * Interpolates within a bucket, as Prometheus does. NaN if there were no requests.
 * @param {number} share
 * @param {[number, number][]} buckets each bound with its cumulative count, in order
 */
function quantile(share, buckets) {
  const rank = share * (buckets.at(-1)?.[1] ?? 0);
  const index = buckets.findIndex(([, upTo]) => upTo >= rank);
  if (rank <= 0 || index < 0) return NaN;
  const [[low, below], [high, upTo]] = [buckets[index - 1] ?? [0, 0], buckets[index]];
  return high === Infinity ? low : low + ((high - low) * (rank - below)) / (upTo - below);
}

/**
 * A counter's growth each second. NaN if a restart has set it back.
 * @param {Reading} before
 * @param {Reading} now
 * @param {(reading: Reading) => number | undefined} counter
 */
export function rate(before, now, counter) {
  const growth = (counter(now) ?? NaN) - (counter(before) ?? NaN);
  return growth >= 0 ? (growth * 1000) / (now.time - before.time) : NaN;
}

/**
 * @param {Reading} before
 * @param {Reading} now
 * @param {string} scope
 * @returns {Traffic}
 */
export function between(before, now, scope) {
  const requests = rate(before, now, (reading) => reading.scopes.get(scope)?.requests);
  const [old, counts] = [before, now].map((reading) => reading.scopes.get(scope)?.buckets);
  if (!old || !counts || Number.isNaN(requests)) return { requests, median: NaN, tail: NaN };
  /** @type {[number, number][]} */
  const buckets = [...counts].map(([bound, upTo]) => [bound, upTo - (old.get(bound) ?? 0)]);
  buckets.sort(([a], [b]) => a - b);
  return { requests, median: quantile(0.5, buckets), tail: quantile(0.99, buckets) };
}
