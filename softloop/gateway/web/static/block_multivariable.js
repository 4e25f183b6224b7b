// A multivariable MPC: each measurement with its aim, and each output with a mode of its own.

import { bar } from "./bar.js";
import { frame } from "./block_plain.js";
import { el, refusalBox } from "./dom.js";
import { details, field, reading, switches } from "./fields.js";
import { link, pointOf } from "./link.js";
import { flags } from "./status.js";
import { pathsOf } from "./wiring.js";

const MODES = { manual: "Manual", auto: "Auto" };

const partsWith = (name, key) =>
  pathsOf(name).map((path) => path.split(".")).filter((steps) => steps.length === 3 && steps[2] === key).map((steps) => steps[1]);
const measurements = (name) => partsWith(name, "pv");
const outputs = (name) => partsWith(name, "output");
const ifThere = (path) => (pointOf(path) ? path : undefined);
const warning = (text) => ({ text, level: "warning" });

// No output belongs to one measurement, so they share rows in the file's order.
export function loops(name) {
  const moved = outputs(name);
  return measurements(name).map((key, index) => {
    const output = `${name}.${moved[Math.min(index, moved.length - 1)]}`;
    const setpoint = ifThere(`${name}.${key}.setpoint`);
    return { title: `${name}.${key}`, pv: `${name}.${key}.pv`, setpoint, output: `${output}.output`, mode: `${output}.mode` };
  });
}

export const state = (name) => link.values[`${name}.mode`] ?? "";

export function conditions(name) {
  const now = (part, key) => link.values[`${name}.${part}.${key}`];
  const ofOutput = (key) => {
    const limit = now(key, "limit");
    if (now(key, "mode") === "manual") return warning(`${key} in manual`);
    if (now(key, "tracking")) return { text: `${key} tracking`, level: "note" };
    if (limit === "high" || limit === "low") return { text: `${key} at ${limit} limit`, level: "note" };
    return limit && limit !== "none" && warning(`${key} ${limit}`);
  };
  const lost = measurements(name).filter((key) => now(key, "pv") === null);
  return [...lost.map((key) => warning(`Bad measurement: ${key}`)), ...outputs(name).map(ofOutput)].filter(Boolean);
}

export function panel(name) {
  const [refusal, attempt] = refusalBox();
  const at = (part, key) => `${name}.${part}.${key}`;
  const aims = (part) => ["setpoint", "zone.low", "zone.high"].filter((key) => pointOf(at(part, key)));
  const measurement = (part) => [
    reading(at(part, "pv"), part),
    bar(at(part, "pv"), ifThere(at(part, "setpoint"))),
    ...aims(part).map((key) => field(at(part, key), `${part} ${key.replace(".", " ")}`)),
  ];
  const output = (part) => [
    el("div.spread", {}, el("span", {}, part), switches(at(part, "mode"), MODES, attempt, `Mode of ${part}`)),
    field(at(part, "output"), `${part} output`, () => link.values[at(part, "mode")] === "manual"),
    bar(at(part, "output")),
  ];
  const shown = [
    ...measurements(name).flatMap((part) => ["pv", ...aims(part)].map((key) => `${part}.${key}`)),
    ...outputs(name).flatMap((part) => [part, `${part}.output`, `${part}.mode`]),
  ];
  return frame(
    name, [switches(`${name}.mode`, MODES, attempt, "Mode"), refusal], flags(name),
    ...measurements(name).flatMap(measurement), ...outputs(name).flatMap(output),
    details("More settings", name, ["mode", ...shown]),
  );
}
