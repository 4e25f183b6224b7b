// Why a block is not simply in control: its own conditions, what stands in its way, and its alarms.

import { typeOf } from "./block_types.js";
import { el, liveContent } from "./dom.js";
import { capital } from "./format.js";
import { link, ownerOf, pointOf } from "./link.js";
import { alarmBlocksOn, downstream, pathsOf, wiresInto } from "./wiring.js";

export const LEVELS = ["", "note", "warning", "low", "high", "critical"];

export const worst = (conditions) => LEVELS[Math.max(0, ...conditions.map(({ level }) => LEVELS.indexOf(level)))];

export const obstacles = (name) => downstream(name).map((wire) => typeOf(wire.consumer).obstacle(wire)).filter(Boolean);

// The parts whose alarms concern a block: itself, its sensors, the alarms on them, and what it drives.
function concerns(name) {
  const measured = typeOf(name).loops(name).flatMap(({ pv, output }) => [pv, output]).filter(Boolean);
  const sensors = wiresInto(name).map((wire) => ownerOf(wire.source)).filter((part) => link.layout.inputs.includes(part));
  return new Set([name, ...sensors, ...measured.flatMap(alarmBlocksOn), ...downstream(name).map((wire) => wire.consumer)]);
}

function withCause(alarm) {
  const title = capital(alarm.split(".").at(-1).replaceAll("_", " "));
  return { text: `${title}: ${link.values[`${alarm}.cause`]}`, level: "warning", alarm };
}

// Returns a function that gives the present conditions, the worst first.
export function statusOf(name) {
  const parts = concerns(name), explained = pathsOf(name).filter((path) => pointOf(path).alarm && pointOf(`${path}.cause`));
  return () => {
    const active = link.alarms.filter((alarm) => alarm.active && !alarm.shelved_until && parts.has(ownerOf(alarm.path)));
    const causes = explained.filter((path) => link.values[path]).map(withCause);
    const found = (link.live ? [...causes, ...typeOf(name).conditions(name), ...obstacles(name)] : []).map((condition) =>
      ({ ...condition, level: active.find(({ path }) => path === condition.alarm)?.priority ?? condition.level }));
    const others = active.filter(({ path }) => !found.some(({ alarm }) => alarm === path));
    if (others.length) {
      const text = others.length > 1 ? `${others.length} alarms` : `Alarm: ${others[0].path.replace(/\.alarm$/, "")}`;
      found.push({ text, level: worst(others.map(({ priority }) => ({ level: priority }))) });
    }
    const says = (other, { text }) => other.text === text || other.text.startsWith(`${text}: `);
    const distinct = found.filter((one, index) => found.findIndex((other) => says(other, one)) === index);
    return distinct.sort((a, b) => LEVELS.indexOf(b.level) - LEVELS.indexOf(a.level));
  };
}

export const flag = ({ text, level }) => el("span.flag", { "data-level": level }, text);

export const flags = (name) => liveContent(el("div.flags"), statusOf(name), (conditions) => conditions.map(flag));
