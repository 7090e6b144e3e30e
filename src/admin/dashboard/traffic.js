// Request rate and latency, from the differences between successive readings of /metrics.

/** @import {Snapshot} from "./api.js" */
import { byId, el, show } from "./dom.js";
import { bytes, compact, count, duration } from "./format.js";

/**
 * @typedef {{time: number, totals: Map<string, number>, buckets: Map<number, number>}} Reading
 * @typedef {{time: number, requests: number, errors: number, median: number, tail: number}} Point
 * @typedef {{name: "requests" | "errors" | "median" | "tail", label: string, tone: string}} Line
 */

const WINDOW_MS = 120_000;

/** @type {Line[]} */
const RATE = [
  { name: "requests", label: "a second", tone: "#4f8ff7" },
  { name: "errors", label: "errors a second", tone: "#f0555e" },
];
/** @type {Line[]} */
const LATENCY = [
  { name: "median", label: "median", tone: "#4f8ff7" },
  { name: "tail", label: "99th percentile", tone: "#9d7bf0" },
];

/** @type {Reading | undefined} */
let previous;
/** @type {Point[]} */
let points = [];

/**
 * Sums each metric over its labels, and the latency histogram by bucket.
 * @param {string} text in Prometheus's format
 * @returns {Reading}
 */
function read(text) {
  const [totals, buckets] = [new Map(), new Map()];
  for (const [, name, labels, value] of text.matchAll(/^(keyway_\w+)(\{.*\})? (\S+)$/gm)) {
    totals.set(name, (totals.get(name) ?? 0) + Number(value));
    if (name === "keyway_request_duration_seconds_bucket") {
      const bound = Number(labels.match(/\ble="([^"]+)"/)?.[1].replace("+Inf", "Infinity"));
      buckets.set(bound, (buckets.get(bound) ?? 0) + Number(value));
    }
  }
  return { time: performance.now(), totals, buckets };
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
 * @param {Reading} before
 * @param {Reading} now
 * @returns {Point}
 */
function between(before, now) {
  // A restart sets the counters back.
  const rate = (/** @type {string} */ name) =>
    (Math.max(0, (now.totals.get(name) ?? 0) - (before.totals.get(name) ?? 0)) * 1000) /
    (now.time - before.time);
  /** @type {[number, number][]} */
  const buckets = [...now.buckets].map(([bound, upTo]) => [bound, upTo - (before.buckets.get(bound) ?? 0)]);
  buckets.sort(([a], [b]) => a - b);
  return {
    time: now.time,
    requests: rate("keyway_requests_total"),
    errors: rate("keyway_errors_total"),
    median: quantile(0.5, buckets),
    tail: quantile(0.99, buckets),
  };
}

/**
 * The least of 1, 2, 5, 10, 20 and so on that is at least `value`.
 * @param {number} value
 */
function roundUp(value) {
  const unit = 10 ** Math.floor(Math.log10(value));
  return unit * ([1, 2, 5].find((step) => step * unit >= value) ?? 10);
}

/**
 * @param {string} id
 * @param {Line[]} lines
 * @param {(value: number) => string} format
 */
function chart(id, lines, format) {
  const latest = points.at(-1);
  const figure = (/** @type {Line} */ { name, label, tone }) =>
    el(
      "span",
      {},
      el("span.dot", { "--tone": tone }),
      el("b", {}, latest ? format(latest[name]) : "–"),
      label,
    );
  show(id, ...lines.map(figure));

  const canvas = /** @type {HTMLCanvasElement} */ (byId(`${id}-chart`));
  const { clientWidth: width, clientHeight: height } = canvas;
  [canvas.width, canvas.height] = [width * devicePixelRatio, height * devicePixelRatio];
  const pen = canvas.getContext("2d");
  if (!pen || !latest) return;
  pen.scale(devicePixelRatio, devicePixelRatio);
  const top = roundUp(
    Math.max(0, ...points.flatMap((point) => lines.map(({ name }) => point[name] || 0))) || 1,
  );
  // The chart fills its width from the start, and scrolls once the window is full.
  const span = Math.max(latest.time - points[0].time, 1);
  const x = (/** @type {Point} */ point) => width * (1 - (latest.time - point.time) / span);
  const y = (/** @type {number} */ value) => height - 1 - ((height - 15) * value) / top;

  pen.fillStyle = "#7c8aa544";
  [0, top / 2, top].forEach((value) => pen.fillRect(0, Math.round(y(value)), width, 1));
  pen.fillStyle = "#7c8aa5";
  pen.font = "11px system-ui, sans-serif";
  pen.textAlign = "right";
  pen.fillText(format(top), width, 10);
  pen.lineWidth = 1.75;
  pen.lineJoin = "round";
  for (const { name, tone } of lines) {
    const known = points.filter((point) => Number.isFinite(point[name]));
    if (!known.some((point) => point[name] > 0)) continue;
    pen.beginPath();
    known.forEach((point) => pen.lineTo(x(point), y(point[name])));
    pen.strokeStyle = tone;
    pen.stroke();
    pen.lineTo(x(known[known.length - 1]), y(0));
    pen.lineTo(x(known[0]), y(0));
    pen.fillStyle = `${tone}22`;
    pen.fill();
  }
}

/** @param {Snapshot} snapshot */
export function showTraffic({ metrics, nodes }) {
  const now = read(metrics);
  if (previous)
    points = [...points.filter(({ time }) => now.time - time < WINDOW_MS), between(previous, now)];
  previous = now;
  chart("rate", RATE, compact);
  chart("latency", LATENCY, duration);

  const masters = nodes.filter((node) => node.role === "master");
  const totals = {
    Clients: count(now.totals.get("keyway_clients") ?? 0),
    "Master changes": count(now.totals.get("keyway_failovers_total") ?? 0),
    Keys: compact(masters.reduce((sum, node) => sum + node.keys, 0)),
    "Masters' memory": bytes(masters.reduce((sum, node) => sum + node.used_memory, 0)),
  };
  show(
    "totals",
    ...Object.entries(totals).map(([name, value]) => el("div", {}, el("dt", {}, name), el("dd", {}, value))),
  );
}
