// Cards for inputs, outputs, the blocks that are no loops, devices, timing and the emulator.

import { typeOf } from "./block_types.js";
import { button, card, el, runWatchers, setData, setText, watch } from "./dom.js";
import { field, reading } from "./fields.js";
import { format } from "./format.js";
import { link, pointOf } from "./link.js";

const FIRST_ROWS = 25;
const PLANT_KEYS = { load: "Load", extra_delay: "Extra delay", gain_factor: "Gain factor", fault: "Sensor fault", spike: "Spike" };

// The first of a long list, and a button that says how many there are and shows the rest.
function firstOf(names, what, build) {
  const more = names.length > FIRST_ROWS && button(`Show all ${names.length} ${what}`, () => {
    more.replaceWith(...names.slice(FIRST_ROWS).map((name) => build(name)));
    runWatchers();
  }, { className: "more" });
  return [...names.slice(0, FIRST_ROWS).map(build), more];
}

// Those whose name or description holds the text.
export function panels(text = "") {
  const { inputs, outputs, blocks, devices, plants } = link.layout;
  const found = (names) => names.filter((name) => `${name} ${pointOf(name)?.description ?? ""}`.toLowerCase().includes(text.toLowerCase()));
  const badFirst = (names) => found(names).sort((a, b) => (link.values[b] === null) - (link.values[a] === null));
  const listed = (title, names, what, build) => names.length && card(title, ...firstOf(names, what, build));
  const others = found(Object.keys(blocks).filter((name) => !typeOf(name).loops(name).length));
  const micro = (value) => value.toFixed(0);
  return [
    listed("Inputs", badFirst(inputs), "inputs", (name) => reading(name, name)),
    listed("Outputs", badFirst(outputs), "outputs", (name) => reading(name, name)),
    ...firstOf(others, "blocks", (name) => typeOf(name).panel(name)),
    card(
      "Devices and scan",
      ...firstOf(found(devices), "devices", device),
      reading("system.period", "Period"),
      reading("system.missed", "Missed ticks"),
      reading("system.lateness_p50", "Lateness, median", micro),
      reading("system.lateness_p99", "Lateness, p99", micro),
    ),
    listed("Emulator", found(plants), "plants", plant),
  ];
}

function device(name) {
  const now = (key) => link.values[`devices.${name}.${key}`];
  const value = watch(el("span.value"), (node) => {
    const isFaulty = link.live && (now("fault") || !now("connected"));
    setText(node, !link.live ? "–" : isFaulty ? "fault" : `ok, ${format(Math.round(now("round_trip") * 1e4) / 10)} ms`);
    setData(node, "level", isFaulty ? "warning" : "");
  });
  return el("div.row", {}, el("span", {}, `Device ${name}`), value);
}

function plant(name, index) {
  const node = el("details", { open: index === 0 }, el("summary", {}, `Plant ${name}`));
  const keys = Object.keys(PLANT_KEYS).filter((key) => pointOf(`plant.${name}.${key}`));
  node.append(...keys.map((key) => field(`plant.${name}.${key}`, PLANT_KEYS[key])));
  return node;
}
