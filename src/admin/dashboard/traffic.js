// This proxy's requests and latency: charted in all, and listed by user.

/** @import {Reading, Traffic} from "./metrics.js" */
import { byId, el, show, table } from "./dom.js";
import { compact, duration, visible } from "./format.js";
import { between, rate } from "./metrics.js";

/**
 * @typedef {Traffic & {time: number, errors: number}} Point
 * @typedef {{name: "requests" | "errors" | "median" | "tail", label: string, tone: string}} Line
 */

const WINDOW_MS = 120_000;
/** The figures of one shard or user are averaged over this long, which keeps a table of them still. */
const AVERAGED_MS = 10_000;
/** Readings further apart, as in a hidden tab or across an outage, say nothing of any one second. */
const GAP_MS = 8000;
const UNKNOWN = { requests: NaN, errors: NaN, median: NaN, tail: NaN };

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

/** @type {Reading[]} */
let readings = [];
/** @type {Point[]} */
let points = [];

/** @param {Reading} now */
export function addReading(now) {
  const before = readings.at(-1);
  const errors = (/** @type {Reading} */ reading) => reading.totals.get("keyway_errors_total");
  const figures =
    before && now.time - before.time < GAP_MS
      ? { ...between(before, now, "all"), errors: rate(before, now, errors) }
      : UNKNOWN;
  if (before)
    points = [...points.filter(({ time }) => now.time - time < WINDOW_MS), { ...figures, time: now.time }];
  if (Number.isNaN(figures.requests)) readings = [];
  readings = [...readings.filter(({ time }) => now.time - time < AVERAGED_MS), now];
}

/**
 * @param {string} scope such as "shard a"
 * @returns {Traffic}
 */
export function trafficOf(scope) {
  const [first, last] = [readings.find(({ scopes }) => scopes.has(scope)), readings.at(-1)];
  return first && last ? between(first, last, scope) : UNKNOWN;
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
 * The runs of points in which a line is known. It is not drawn across the gaps between them.
 * @param {Line["name"]} name
 */
function runsOf(name) {
  /** @type {Point[][]} */
  const runs = [[]];
  for (const point of points) {
    if (Number.isFinite(point[name])) runs[runs.length - 1].push(point);
    else runs.push([]);
  }
  return runs.filter((run) => run.length > 0);
}

/**
 * @param {string} id
 * @param {Line[]} lines
 * @param {(value: number) => string} format
 */
function chart(id, lines, format) {
  const latest = points.at(-1);
  const figure = (/** @type {Line} */ { name, label, tone }) =>
    el("span", {}, el("span.dot", { "--tone": tone }), el("b", {}, format(latest?.[name] ?? NaN)), label);
  show(id, ...lines.map(figure));

  const canvas = /** @type {HTMLCanvasElement} */ (byId(`${id}-chart`));
  const { clientWidth: width, clientHeight: height } = canvas;
  [canvas.width, canvas.height] = [width * devicePixelRatio, height * devicePixelRatio];
  const pen = canvas.getContext("2d");
  if (!pen || !latest) return;
  pen.scale(devicePixelRatio, devicePixelRatio);
  const highest = Math.max(0, ...points.flatMap((point) => lines.map(({ name }) => point[name] || 0)));
  const top = roundUp(highest || 1);
  // The chart fills its width from the start, and scrolls once the window is full.
  const span = Math.max(latest.time - points[0].time, 1);
  const x = (/** @type {Point} */ point) => width * (1 - (latest.time - point.time) / span);
  const y = (/** @type {number} */ value) => height - 1 - ((height - 15) * value) / top;

  pen.fillStyle = "#7c8aa544";
  [0, top / 2, top].forEach((value) => pen.fillRect(0, Math.round(y(value)), width, 1));
  pen.fillStyle = "#7c8aa5";
  pen.font = "11px system-ui, sans-serif";
  pen.textAlign = "right";
  pen.fillText(highest ? format(top) : "nothing to show yet", width, 10);
  pen.lineWidth = 1.75;
  pen.lineJoin = pen.lineCap = "round";
  for (const { name, tone } of lines.filter(({ name }) => points.some((point) => point[name] > 0))) {
    [pen.strokeStyle, pen.fillStyle] = [tone, `${tone}22`];
    for (const run of runsOf(name)) {
      pen.beginPath();
      // Starting a little to the left makes a run of one point visible.
      pen.moveTo(x(run[0]) - 1, y(run[0][name]));
      run.forEach((point) => pen.lineTo(x(point), y(point[name])));
      pen.stroke();
      pen.lineTo(x(run[run.length - 1]), y(0));
      pen.lineTo(x(run[0]) - 1, y(0));
      pen.fill();
    }
  }
}

export function showTraffic() {
  chart("rate", RATE, compact);
  chart("latency", LATENCY, duration);

  const users = [...(readings.at(-1)?.scopes.keys() ?? [])].filter((scope) => scope.startsWith("user "));
  const rows = users.map((scope) => {
    const { requests, median, tail } = trafficOf(scope);
    return [visible(scope.slice("user ".length)), compact(requests), duration(median), duration(tail)];
  });
  // A single user's traffic is all the traffic, which the charts show.
  byId("users-card").hidden = users.length < 2;
  show("users", table(["User.wide", "Requests/s.number", "Median.number", "99th pct.number"], rows));
}
