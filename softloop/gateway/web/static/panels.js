// Alarms, signals, other blocks, devices, timing and the emulator's controls.

import { link } from "./link.js";
import { command, details, el, field, format, pointOf, reading, refusalBox, setText, watch } from "./widgets.js";

const MOST_ROWS = 200;

const card = (title, ...content) =>
  content.length ? el("section.card", { "aria-label": title }, el("h2", {}, title), ...content) : null;

export function alarmRows() {
  return Object.entries(link.layout.points).filter(([, point]) => point.alarm).map(([path, point]) => {
    const [refusal, attempt] = refusalBox();
    const acknowledge = command(`${path}.acknowledged`, true, "Acknowledge", attempt);
    const state = el("span");
    const row = el("li", {}, el("strong", {}, path), el("span.text", {}, point.description), state, acknowledge, refusal);
    watch(() => {
      const [isActive, isNew] = [link.values[path] === true, link.values[`${path}.acknowledged`] === false];
      const owner = path.split(".")[0];
      const cause = link.values[`${owner}.first_cause`] ?? link.values[`${owner}.condition`];
      setText(state, (isActive ? "Active" : "Ended") + (cause && cause !== "none" ? `: ${cause}` : ""));
      row.hidden = !isActive && !isNew;
      row.classList.toggle("active", isActive);
      row.classList.toggle("new", isNew);
      acknowledge.hidden = !isNew;
    });
    return row;
  });
}

export function panels(events) {
  const { inputs, outputs, blocks, devices, plants } = link.layout;
  const others = Object.keys(blocks).filter((name) => !blocks[name].pv).slice(0, MOST_ROWS);
  const micro = (value) => value.toFixed(0);
  return [
    card("Inputs and outputs", ...[...inputs, ...outputs].slice(0, MOST_ROWS).map((name) => reading(name, name))),
    card("Blocks", ...others.flatMap((name) => otherBlock(name, blocks[name]))),
    card(
      "Devices and scan",
      ...devices.map(device),
      reading("system.period", "Period"),
      reading("system.missed", "Missed ticks"),
      reading("system.lateness_p50", "Lateness, median", micro),
      reading("system.lateness_p99", "Lateness, p99", micro),
    ),
    card("Emulator", ...plants.slice(0, MOST_ROWS).map(plant)),
    link.layout.history && card("Changes and alarms", events),
  ].filter(Boolean);
}

function otherBlock(name, block) {
  const [refusal, attempt] = refusalBox();
  const main = { value: "value", profile: "state", interlock: "first_cause", on_off: "setpoint" }[block.type];
  const path = `${name}.${main}`;
  const reset = block.type === "interlock" && command(`${name}.reset`, true, "Reset", attempt);
  const hasMore = Object.keys(link.layout.points).some((p) => p.startsWith(`${name}.`) && p !== path);
  return [
    block.type !== "value" && reading(name, name),
    pointOf(path) && field(path, block.type === "value" ? name : `${name} ${main.replace("_", " ")}`),
    reset && el("div.spread", {}, reset, refusal),
    hasMore && details(`${name} settings`, name, [main, "reset"]),
  ];
}

function device(name) {
  const now = (key) => link.values[`devices.${name}.${key}`];
  const value = el("span.value");
  watch(() => {
    const health = now("fault") || !now("connected") ? "fault" : `ok, ${format(Math.round(now("round_trip") * 1e4) / 10)} ms`;
    setText(value, link.live ? health : "–");
    value.classList.toggle("abnormal", health === "fault");
  });
  return el("div.row", {}, el("span", {}, `Device ${name}`), value);
}

function plant(name, index) {
  const keys = { load: "Load", extra_delay: "Extra delay", gain_factor: "Gain factor", fault: "Sensor fault", spike: "Spike" };
  const fields = Object.entries(keys).map(([key, label]) => field(`plant.${name}.${key}`, label));
  return el("details", { open: index === 0 }, el("summary", {}, `Plant ${name}`), ...fields);
}
