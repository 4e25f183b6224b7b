// A value within its range, with its setpoint and its alarm limits.

import { el, liveContent, watch } from "./dom.js";
import { withUnit } from "./format.js";
import { link, pointOf } from "./link.js";
import { alarmBlocksOn, alarmLimits } from "./wiring.js";

export function bar(path, setpointPath) {
  const range = pointOf(path)?.range;
  if (!range) return null;
  const percent = (value) => `${(100 * Math.min(Math.max((value - range[0]) / (range[1] - range[0]), 0), 1)).toFixed(1)}%`;
  const [level, mark, alarms] = [el("div.fill"), el("div.mark", { hidden: true }), alarmBlocksOn(path)];

  function tick({ value, label, isActive }) {
    const node = el("div.limit", { title: `Alarm: ${label} ${withUnit(value, path)}`, "data-active": isActive });
    node.style.left = percent(value);
    return node;
  }

  const ticks = alarms.length && liveContent(el("div"), () => alarmLimits(alarms), (limits) => limits.map(tick));
  return watch(el("div.bar", { "aria-hidden": true }, level, ticks, mark), () => {
    level.style.width = percent(link.values[path] ?? range[0]);
    mark.hidden = typeof link.values[setpointPath] !== "number";
    if (!mark.hidden) mark.style.left = percent(link.values[setpointPath]);
  });
}
