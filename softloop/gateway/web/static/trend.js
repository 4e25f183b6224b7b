// One trend: of a loop, or of a single path.

import { PENS, axis, chart, rightAxis } from "./charts.js";
import { button, el, refusalBox } from "./dom.js";
import { clockTime, dayOf, format, parseNumber, withUnit } from "./format.js";
import { link, ownerOf, pointOf } from "./link.js";
import { recall, remember } from "./stored.js";
import { changeView, draw, feed, timeline, visible, zoom } from "./timeline.js";
import { drawEvents, drawLimits, drawMark } from "./trend_marks.js";
import { alarmBlocksOn, alarmLimits, connected, sourceOf } from "./wiring.js";

export function loopTrend({ title, pv, setpoint, output }, remove) {
  const pens = [
    { path: pv, label: sourceOf(ownerOf(pv), "pv") ?? "measurement", ...PENS.measurement },
    { path: setpoint, label: "setpoint", ...PENS.setpoint },
    { path: output, label: "output (right)", ...PENS.output, scale: "output" },
  ];
  return trend(title, pens.filter(({ path }) => path), remove);
}

export const pathTrend = (path, remove) => trend(path, [{ path, label: pointOf(path).unit || "value", ...PENS.measurement }], remove);

// Each pen has a `path`. The first sets the left scale, and one with the scale "output" the right.
export function trend(title, pens, remove) {
  const paths = { y: pens[0].path, output: pens.find((pen) => pen.scale)?.path };
  const fixed = { ...recall(`scales ${title}`) };
  const alarms = alarmBlocksOn(paths.y), parts = new Set(connected(ownerOf(paths.y)));
  const series = pens.map(({ path, ...pen }) => ({ ...pen, value: (_, value) => (value === null ? "" : withUnit(value, path)) }));
  const range = (scale) => (_, low, high) => fixed[scale] ?? padded(paths[scale], low, high);
  const box = el("div.chart", { "data-chart": title });
  const plot = chart(box, {
    padding: [28, paths.output ? 0 : 48, 0, 0], // room for the labels of events, and all trends line up
    series: [{ label: title, value: (_, time) => (time ? clockTime(time) : "") }, ...series],
    scales: { x: { range: visible }, y: { range: range("y") }, output: { range: range("output") } },
    axes: [axis({ size: 28, space: 95, values: timeLabels }), axis({ size: 52 }), ...(paths.output ? [rightAxis()] : [])],
    cursor: { y: false, drag: { setScale: false }, sync: { key: "trends", filters: { pub: (type) => type === "mousemove" } }, bind: { dblclick: () => () => changeView({ end: null }) } },
    hooks: {
      setSelect: [takeSelection],
      drawAxes: [drawMark],
      draw: [(plot) => drawLimits(plot, alarmLimits(alarms)), (plot) => drawEvents(plot, ownerOf(title), parts)],
    },
  }, [[], ...series.map(() => [])], () => stopFeeding());
  const stopFeeding = feed({ paths: pens.map(({ path }) => path), plot });
  plot.over.addEventListener("wheel", (event) => {
    if (!event.ctrlKey) return;
    event.preventDefault();
    zoom(event.deltaY > 0 ? 1.25 : 0.8, event.offsetX / plot.over.clientWidth);
  });
  const close = remove && button("×", remove, { "aria-label": `Remove the trend of ${title}` });
  box.append(el("div.corner", {}, ...scaleEditor(title, paths, fixed), close));
  return box;
}

// Noise must not fill the chart, so it always spans some of the signal's range.
function padded(path, low, high) {
  const range = path && pointOf(path)?.range;
  if (low === null) return range || [0, 1];
  const least = range ? (range[1] - range[0]) / 20 : Math.abs(high) / 100 || 1;
  const half = Math.max(high - low, least) * 0.58;
  return [(low + high) / 2 - half, (low + high) / 2 + half];
}

function scaleEditor(title, paths, fixed) {
  const [refusal, attempt] = refusalBox();
  const scales = Object.keys(paths).filter((scale) => paths[scale]);
  const side = (scale) => (scale === "y" ? "Left" : "Right");
  const inputs = scales.map((scale) => ["from", "to"].map((end) => el("input", { placeholder: "auto", "aria-label": `${side(scale)} scale ${end}` })));
  const toggle = button("", () => show(form.hidden), { title: `The scales of ${title}` });

  function show(isOpen) {
    form.hidden = !isOpen;
    toggle.textContent = scales.some((scale) => fixed[scale]) ? "Fixed scale" : "Scale";
    toggle.setAttribute("aria-expanded", isOpen);
    scales.forEach((scale, row) => inputs[row].forEach((input, end) => (input.value = fixed[scale] ? format(fixed[scale][end]) : "")));
  }

  function choose(rangeOf) {
    Object.assign(fixed, Object.fromEntries(scales.map((scale, row) => [scale, rangeOf(scale, row)])));
    remember(`scales ${title}`, fixed);
    show(false);
    toggle.focus();
    draw();
  }

  function typed(_, row) {
    if (inputs[row].every((input) => !input.value.trim())) return null;
    const [low, high] = inputs[row].map((input) => parseNumber(input.value));
    if (!(low < high && high - low < 1e30 && high - low > 1e-9 * Math.abs(high))) throw new Error("a scale needs two numbers, the lower first");
    return [low, high];
  }

  const form = el(
    "form.scales", { onsubmit: (event) => (event.preventDefault(), attempt(() => choose(typed))) },
    ...scales.map((scale, row) => el("div", {}, side(scale), ...inputs[row])),
    el("div.toolbar", {}, el("button.primary", {}, "Fix"), button("Full range", () => choose((scale) => pointOf(paths[scale]).range)), button("Automatic", () => choose(() => null))),
    refusal,
  );
  form.addEventListener("keydown", ({ key }) => key === "Escape" && show(false));
  show(false);
  return [toggle, form];
}

function timeLabels(_, times) {
  const isFar = link.time - times[0] > 43200;
  return times.map((time) => (isFar && timeline.span > 1200 ? `${dayOf(time)} ${clockTime(time).slice(0, 5)}` : clockTime(time)));
}

function takeSelection(plot) {
  const { left, width } = plot.select;
  if (width < 8) return;
  const [start, end] = [left, left + width].map((x) => plot.posToVal(x, "x"));
  plot.setSelect({ width: 0, height: 0 }, false);
  changeView(timeline.marking ? { mark: [start, end] } : { span: end - start, end });
}
