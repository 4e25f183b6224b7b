// What is drawn over a trend: events, alarm limits and the marked range.

import { COLOURS } from "./charts.js";
import { format } from "./format.js";
import { ownerOf, pointOf } from "./link.js";
import { describe, timeline } from "./timeline.js";

function withPen({ ctx }, dash, paint) {
  const scale = devicePixelRatio;
  ctx.save();
  Object.assign(ctx, { font: `${11 * scale}px system-ui, sans-serif`, textBaseline: "top", textAlign: "left", lineWidth: scale });
  ctx.setLineDash(dash.map((length) => length * scale));
  paint(ctx, scale);
  ctx.restore();
}

function line(ctx, colour, ...ends) {
  ctx.strokeStyle = ctx.fillStyle = colour;
  ctx.beginPath();
  ctx.moveTo(ends[0], ends[1]);
  ctx.lineTo(ends[2], ends[3]);
  ctx.stroke();
}

// Of the events of parts, a trend shows those of `parts`, and leaves out its own `name` in them.
export function drawEvents(plot, name, parts) {
  const { bbox } = plot;
  const belongs = (owner) => parts.has(owner) || !pointOf(owner);
  const events = timeline.events.filter(({ kind, path }) => kind !== "alarm ended" && belongs(ownerOf(path.replace(/^plant\./, ""))));
  withPen(plot, [2, 3], (ctx, scale) => {
    const takenUpTo = [0, 0]; // two rows of labels; one that finds no room is left to the list
    for (const event of events) {
      const x = Math.round(plot.valToPos(event.time, "x", true));
      if (x < bbox.left || x > bbox.left + bbox.width) continue;
      const label = describe(event).replace(`${name}.`, "");
      const width = ctx.measureText(label).width + 8 * scale;
      const left = x + width < bbox.left + bbox.width ? x : x - width;
      const row = takenUpTo.findIndex((taken) => taken < left);
      const top = row < 0 ? bbox.top : (2 + 13 * row) * scale;
      line(ctx, event.kind === "alarm" ? COLOURS.alarm : COLOURS.faint, x, top, x, bbox.top + bbox.height);
      if (row < 0) continue;
      ctx.fillText(label, left + 4 * scale, top);
      takenUpTo[row] = left + width;
    }
  });
}

// A limit beyond the scale is named at the edge.
export function drawLimits(plot, limits) {
  const { left, top, width, height } = plot.bbox;
  plot.limits = limits;
  withPen(plot, [10, 3, 2, 3], (ctx, scale) => {
    const taken = { "↑": 0, "↓": 0 };
    for (const { value, label, isActive } of limits) {
      const y = plot.valToPos(value, "y", true), colour = isActive ? COLOURS.alarm : COLOURS.faint;
      const text = `${label} alarm ${format(value)}`, arrow = y < top ? "↑" : y > top + height ? "↓" : "";
      ctx.fillStyle = colour;
      if (arrow) {
        ctx.fillText(`${arrow} ${text}`, left + 4 * scale + taken[arrow], y < top ? top + 2 * scale : top + height - 13 * scale);
        taken[arrow] += ctx.measureText(text).width + 24 * scale;
      } else {
        line(ctx, colour, left, y, left + width, y);
        ctx.fillText(text, left + 4 * scale, y + (y - top < 14 * scale ? 3 : -13) * scale);
      }
    }
  });
}

export function drawMark(plot) {
  if (!timeline.marking || !timeline.mark) return;
  const { left, top, width, height } = plot.bbox;
  const [from, to] = timeline.mark.map((time) => Math.min(Math.max(plot.valToPos(time, "x", true), left), left + width));
  withPen(plot, [], (ctx) => {
    ctx.fillStyle = "rgb(68 96 125 / .14)";
    ctx.fillRect(from, top, to - from, height);
  });
}
