// Trends: history from the controller, continued by the live stream. All charts share one time range.

import { PENS, axis, chart } from "./charts.js";
import { link, request } from "./link.js";
import { clockTime, el, format, pointOf, watch } from "./widgets.js";

const SPANS = { "2 min": 120, "10 min": 600, "1 h": 3600, "8 h": 28800, "1 d": 86400 };
const FIRST_CHARTS = 4, MOST_CHARTS = 12, LIVE_ROWS = 6000;
const NO_PAST = { time: [], values: {}, events: [] };

const view = { span: 120, end: null }; // an end of null follows the present
let charts = [], past = NO_PAST, recent = [], fetchedAt = 0, fetchNumber = 0, fetchTimer;

export const eventList = el("ul.events");

const end = () => view.end ?? link.time;
const paths = () => [...new Set(charts.flatMap((c) => c.paths))];

export function buildTrends(container) {
  charts.forEach((c) => c.plot.destroy());
  charts = [];
  const { blocks, inputs, outputs, points } = link.layout;
  const loops = Object.keys(blocks).filter((name) => blocks[name].pv);
  const unseen = inputs.filter((name) => !loops.some((loop) => blocks[loop].pv === name));
  container.replaceChildren(toolbar(container));
  [...loops, ...unseen, ...(loops.length ? [] : outputs)].slice(0, FIRST_CHARTS).forEach((name) => addChart(container, name));
  const numeric = Object.keys(points).filter((path) => points[path].kind !== "choice");
  container.append(el("datalist", { id: "paths" }, ...numeric.slice(0, 2000).map((value) => el("option", { value }))));
  watch(follow);
  changeView({});
}

function toolbar(container) {
  const button = (label, title, onclick) => el("button", { title, "aria-label": title, onclick }, label);
  const spans = Object.entries(SPANS).map(([label, span]) => {
    const node = button(label, `Show ${label}`, () => changeView({ span }));
    watch(() => node.setAttribute("aria-pressed", view.span === span));
    return node;
  });
  const live = button("Live", "Follow the present", () => changeView({ end: null }));
  const pan = (share) => () => changeView({ end: end() + share * view.span });
  const moves = [
    button("‹", "Earlier", pan(-0.5)), button("−", "Zoom out", () => zoom(2, 0.5)),
    button("+", "Zoom in", () => zoom(0.5, 0.5)), button("›", "Later", pan(0.5)), live,
  ];
  const download = el("a.button", { hidden: !link.layout.history, title: "The visible range as CSV" }, "Export");
  watch(() => {
    live.setAttribute("aria-pressed", view.end === null);
    download.href = `/api/history.csv?${selection()}`;
  });
  const add = el("input", { placeholder: "Add a path", list: "paths", "aria-label": "Add a path to the trends" });
  add.onchange = () => {
    if (!pointOf(add.value) || pointOf(add.value).kind === "choice" || charts.length >= MOST_CHARTS) return;
    addChart(container, add.value);
    add.value = "";
    changeView({});
  };
  return el("div.toolbar", {}, el("h2", {}, "Trends"), el("div.group", {}, ...spans), el("div.group", {}, ...moves), add, download);
}

function addChart(container, name) {
  const loop = link.layout.blocks[name]?.pv;
  const pens = loop
    ? [[`${name}.pv`, loop, PENS.measurement], [`${name}.setpoint`, "setpoint", PENS.setpoint],
       [`${name}.output`, "output (right)", { ...PENS.output, scale: "output" }]]
    : [[name, name, PENS.measurement]];
  const series = pens.map(([path, label, pen]) => ({
    ...pen, label, value: (_, value) => (value === null ? "" : `${format(value, pointOf(path))} ${pointOf(path).unit}`),
  }));
  const entry = { name, paths: pens.map(([path]) => path) };
  const box = el("div.chart", { "data-chart": name });
  box.append(el("button", { "aria-label": `Remove the trend of ${name}`, onclick: remove }, "×"));
  container.append(box);
  entry.plot = box.plot = chart(box, {
    height: 230,
    padding: [30, 0, 0, 0], // room for the labels of events
    series: [{ label: loop ? name : "time", value: (_, time) => (time ? clockTime(time) : "") }, ...series],
    scales: { x: { range: () => [end() - view.span, end()] }, y: { range: padded(entry.paths[0]) }, output: { range: padded(entry.paths[2]) } },
    axes: [axis({ size: 28, space: 95, values: timeLabels }), axis({ size: 52 }), axis({ scale: "output", side: 1, size: 48, grid: { show: false } })],
    cursor: { y: false, drag: { setScale: false }, sync: { key: "trends" }, bind: { dblclick: () => () => changeView({ end: null }) } },
    hooks: { setSelect: [zoomToSelection], draw: [(plot) => drawEvents(plot, entry)] },
  }, [[], ...series.map(() => [])]);
  entry.plot.over.addEventListener("wheel", (event) => {
    if (!event.ctrlKey) return;
    event.preventDefault();
    zoom(event.deltaY > 0 ? 1.25 : 0.8, event.offsetX / entry.plot.over.clientWidth);
  });
  charts.push(entry);

  function remove() {
    entry.plot.destroy();
    box.remove();
    charts = charts.filter((other) => other !== entry);
  }
}

// Noise must not fill the chart, so it always spans some of the signal's range.
function padded(path) {
  const range = path && pointOf(path).range;
  return (_, low, high) => {
    if (low === null) return range || [0, 1];
    const least = range ? (range[1] - range[0]) / 20 : Math.abs(high) / 100 || 1;
    const half = Math.max(high - low, least) * 0.58;
    return [(low + high) / 2 - half, (low + high) / 2 + half];
  };
}

function timeLabels(_, times) {
  const day = (time) => new Date(time * 1000).toLocaleDateString([], { month: "short", day: "numeric" });
  const isFar = link.time - times[0] > 43200;
  return times.map((time) => (isFar && view.span > 1200 ? `${day(time)} ${clockTime(time).slice(0, 5)}` : clockTime(time)));
}

function zoom(factor, at) {
  const span = view.span * factor;
  changeView({ span, end: view.end === null && at === 0.5 ? null : end() + (1 - at) * (span - view.span) });
}

function zoomToSelection(plot) {
  const { left, width } = plot.select;
  if (width < 8) return;
  const [start, stop] = [left, left + width].map((x) => plot.posToVal(x, "x"));
  plot.setSelect({ width: 0, height: 0 }, false);
  changeView({ span: stop - start, end: stop });
}

function changeView(changes) {
  Object.assign(view, changes);
  view.span = Math.min(Math.max(view.span, 1), 90 * 86400);
  if (view.end >= link.time) view.end = null;
  clearTimeout(fetchTimer);
  fetchTimer = setTimeout(fetchPast, 80);
  draw();
}

const selection = () => new URLSearchParams({ paths: paths().join(","), start: end() - view.span, end: end() });

async function fetchPast() {
  fetchedAt = performance.now();
  if (!link.layout.history || !link.time || !charts.length) return;
  const number = ++fetchNumber;
  const answer = await request("GET", `/api/history?${selection()}&points=900`).catch(() => null);
  if (!answer || number !== fetchNumber) return;
  past = answer;
  const latest = past.events.slice(-8).reverse().map((event) =>
    el("li", { title: event.who }, el("time", {}, clockTime(event.time)), el("span", {}, describe(event))));
  eventList.replaceChildren(...(latest.length ? latest : [el("li.note", {}, "None in the visible range.")]));
  draw();
}

function describe({ kind, path, text }) {
  if (path.endsWith(".acknowledged")) return path.replace(/\.(\w+)$/, ": $1");
  if (kind === "change") return `${path} ${text.replace("->", "→")}`;
  return kind.startsWith("alarm") ? `${path}: ${kind}` : `${kind}: ${text}`;
}

function follow() {
  const last = recent.at(-1);
  if (link.live && link.time !== last?.time) {
    recent.push({ time: link.time, values: Object.fromEntries(paths().map((path) => [path, link.values[path]])) });
  } else if (!link.live && last?.values) {
    recent.push({ time: last.time + 0.001 }); // a gap
  }
  if (recent.length > 1.2 * LIVE_ROWS) recent = recent.slice(-LIVE_ROWS);
  if (view.end !== null || !link.live) return;
  if (performance.now() - fetchedAt > Math.max(2000, 5 * view.span)) fetchPast();
  draw();
}

function draw() {
  const [start, stop] = [end() - view.span, end()];
  const count = past.time.findLastIndex((time) => time <= stop) + 1;
  const from = Math.max(past.time[count - 1] ?? 0, start);
  const rows = recent.filter(({ time }) => time > from && time <= stop);
  const times = [...past.time.slice(0, count), ...rows.map(({ time }) => time)];
  const column = (path) => [
    ...(past.values[path]?.slice(0, count) ?? Array(count).fill(null)),
    ...rows.map(({ values }) => (typeof values?.[path] === "boolean" ? Number(values[path]) : (values?.[path] ?? null))),
  ];
  for (const { plot, paths } of charts) plot.setData([times, ...paths.map(column)]);
}

function drawEvents(plot, { name }) {
  const { ctx, bbox } = plot;
  const scale = devicePixelRatio;
  const elsewhere = (owner) => owner !== name && charts.some((other) => other.name === owner);
  const events = past.events.filter(({ kind, path }) => kind !== "alarm ended" && !elsewhere(path.split(".")[0]));
  ctx.save();
  Object.assign(ctx, { font: `${11 * scale}px system-ui, sans-serif`, textBaseline: "top", textAlign: "left", lineWidth: scale });
  ctx.setLineDash([2 * scale, 3 * scale]);
  const takenUpTo = [0, 0]; // two rows of labels; one that finds no room is left to the list
  for (const event of events) {
    const x = Math.round(plot.valToPos(event.time, "x", true));
    if (x < bbox.left || x > bbox.left + bbox.width) continue;
    const label = describe(event).replace(`${name}.`, "");
    const width = ctx.measureText(label).width + 8 * scale;
    const left = x + width < ctx.canvas.width ? x : x - width;
    const row = takenUpTo.findIndex((taken) => taken < left);
    const top = row < 0 ? bbox.top : (2 + 13 * row) * scale;
    ctx.strokeStyle = ctx.fillStyle = event.kind === "alarm" ? "#b8271f" : "#6b737b";
    ctx.beginPath();
    ctx.moveTo(x, top);
    ctx.lineTo(x, bbox.top + bbox.height);
    ctx.stroke();
    if (row < 0) continue;
    ctx.fillText(label, left + 4 * scale, top);
    takenUpTo[row] = left + width;
  }
  ctx.restore();
}
