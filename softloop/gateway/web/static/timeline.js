// The time range that all trends share, and their data: the history, continued by the live stream.

import { runWatchers } from "./dom.js";
import { link, request } from "./link.js";

const LIVE_ROWS = 6000, MOST_PATHS = 64;
const NO_PAST = { time: [], values: {}, events: [] };

export const timeline = {
  span: 120,
  end: null, // null follows the present
  events: [],
  marking: false, // a drag then marks a range for the tuner, in place of zooming
  mark: null, // [start, end]
};

const charts = new Set();
let past = NO_PAST, recent = [], fetchedAt = 0, fetchNumber = 0, fetchTimer;

const paths = () => [...new Set([...charts].flatMap((chart) => chart.paths))].slice(0, MOST_PATHS);

export const visible = () => [(timeline.end ?? link.time) - timeline.span, timeline.end ?? link.time];
export const selection = () => new URLSearchParams({ paths: paths().join(","), start: visible()[0], end: visible()[1] });

// Feeds a chart, which is { paths, plot }, until the returned function is called.
export function feed(chart) {
  charts.add(chart);
  fetchSoon();
  return () => charts.delete(chart);
}

export function changeView(changes) {
  Object.assign(timeline, changes);
  timeline.span = Math.min(Math.max(timeline.span, 1), 90 * 86400);
  if (timeline.end >= link.time) timeline.end = null;
  fetchSoon();
  draw();
  runWatchers();
}

// `at` is the share of the width that stays in place.
export function zoom(factor, at = 0.5) {
  const span = timeline.span * factor;
  changeView({ span, end: timeline.end === null && at === 0.5 ? null : visible()[1] + (1 - at) * (span - timeline.span) });
}

export function follow() {
  const last = recent.at(-1);
  if (link.time < last?.time - 1) [recent, past] = [[], NO_PAST]; // the controller's clock stepped back
  if (link.live && link.time !== last?.time) {
    recent.push({ time: link.time, values: Object.fromEntries(paths().map((path) => [path, link.values[path]])) });
  } else if (!link.live && last?.values) {
    recent.push({ time: last.time + 0.001 }); // a gap
  }
  if (recent.length > 1.2 * LIVE_ROWS) recent = recent.slice(-LIVE_ROWS);
  if (timeline.end !== null || !link.live) return;
  if (performance.now() - fetchedAt > Math.min(Math.max(2000, 5 * timeline.span), 60000)) fetchPast();
  draw();
}

function fetchSoon() {
  fetchedAt = performance.now();
  clearTimeout(fetchTimer);
  fetchTimer = setTimeout(fetchPast, 60);
}

async function fetchPast() {
  fetchedAt = performance.now();
  if (!link.layout.history || !link.time || !charts.size) return;
  const number = ++fetchNumber;
  const answer = await request("GET", `/api/history?${selection()}&points=900`).catch(() => null);
  if (!answer || number !== fetchNumber) return;
  [past, timeline.events] = [answer, answer.events];
  draw();
}

export function draw() {
  const [start, stop] = visible();
  const count = past.time.findLastIndex((time) => time <= stop) + 1;
  const from = Math.max(past.time[count - 1] ?? 0, start);
  const rows = recent.filter(({ time }) => time > from && time <= stop);
  const times = [...past.time.slice(0, count), ...rows.map(({ time }) => time)];
  const column = (path) => [
    ...(past.values[path]?.slice(0, count) ?? Array(count).fill(null)),
    ...rows.map(({ values }) => (typeof values?.[path] === "boolean" ? Number(values[path]) : (values?.[path] ?? null))),
  ];
  for (const chart of charts) chart.plot.setData([times, ...chart.paths.map(column)]);
}

export function describe({ kind, path, text }) {
  if (path.endsWith(".acknowledged")) return path.replace(/(\.alarm)?\.(\w+)$/, ": $2");
  if (kind === "change") return `${path} ${text.replace("->", "→")}`;
  return kind.startsWith("alarm") ? `${path.replace(/\.alarm$/, "")}: ${kind}` : `${kind}: ${text}`;
}
