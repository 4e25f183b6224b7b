// The planned curve of a profile, and the place on it.

import { COLOURS } from "./charts.js";
import { el, liveContent, runWatchers, svg } from "./dom.js";
import { format } from "./format.js";
import { link, request } from "./link.js";

const [WIDTH, HEIGHT, LEFT, EDGE, BOTTOM] = [340, 150, 42, 8, 22];

export function span(seconds) {
  if (typeof seconds !== "number") return "–";
  const [whole, two] = [Math.round(seconds), (number) => String(number).padStart(2, "0")];
  return `${Math.floor(whole / 3600)}:${two(Math.floor(whole / 60) % 60)}:${two(whole % 60)}`;
}

// The corners of one pass, and the time at which each segment begins. The present ramp is drawn
// from where it really began.
function outline(segments, start, present, origin) {
  const corners = [], begins = [];
  let [time, value] = [0, start];
  segments.forEach(({ to, ramp, rate, soak }, index) => {
    if (index === present) value = origin;
    begins.push(time);
    corners.push([time, value]);
    time += rate ? Math.abs(to - value) / rate : ramp;
    corners.push([time, to], [(time += soak), (value = to)]);
  });
  return { corners, begins, end: time };
}

function picture({ start, programmes }, { programme, segment, origin, elapsed, value }) {
  const segments = programmes[programme] ?? Object.values(programmes)[0];
  const { corners, begins, end } = outline(segments, start, segment - 1, origin);
  const isPlaced = segment > 0 && segment <= segments.length && value !== null;
  const values = [...corners.map(([, y]) => y), ...(isPlaced ? [value] : [])];
  const [low, high] = [Math.min(...values), Math.max(...values)];
  const x = (time) => LEFT + ((WIDTH - LEFT - EDGE) * time) / (end || 1);
  const y = (level) => HEIGHT - BOTTOM - ((HEIGHT - BOTTOM - EDGE) * (level - low)) / (high - low || 1);
  const label = (text, left, top, anchor) => svg("text", { x: left, y: top, "text-anchor": anchor, "font-size": 11, fill: COLOURS.soft }, text);
  const line = (points, stroke, width) => svg("polyline", { points: points.map(([t, v]) => `${x(t)},${y(v)}`).join(" "), fill: "none", stroke, "stroke-width": width });
  return svg(
    "svg", { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, width: "100%", role: "img", "aria-label": "Planned curve" },
    ...[...begins, end].map((time) => line([[time, low], [time, high]], COLOURS.grid, 1)),
    line(corners, COLOURS.faint, 2),
    isPlaced && svg("circle", { cx: x(begins[segment - 1] + elapsed), cy: y(value), r: 4.5, fill: COLOURS.ink }),
    label(format(high), LEFT - 6, y(high) + 4, "end"), label(format(low), LEFT - 6, y(low) + 4, "end"),
    label("0:00:00", LEFT, HEIGHT - 4, "start"), label(span(end), WIDTH - EDGE, HEIGHT - 4, "end"),
  );
}

export function programmeCurve(name) {
  let plan;
  request("GET", "/api/programmes").then(({ profiles }) => ((plan = profiles[name]), runWatchers()), () => {});
  const keys = ["programme", "segment", "origin", "elapsed"];
  const read = () => plan && { value: link.values[name] ?? null, ...Object.fromEntries(keys.map((key) => [key, link.values[`${name}.${key}`]])) };
  return liveContent(el("div"), read, (now) => [now && picture(plan, now)]);
}
