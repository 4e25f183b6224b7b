// A thermostat: a loop without modes or gains.

import { bar } from "./bar.js";
import { frame } from "./block_plain.js";
import { details, field, reading } from "./fields.js";
import { pointOf } from "./link.js";
import { flags } from "./status.js";
import { sourceOf } from "./wiring.js";

const setpointOf = (name) => (pointOf(`${name}.setpoint`) ? `${name}.setpoint` : sourceOf(name, "setpoint"));

export const loops = (name) => [{ title: name, pv: `${name}.pv`, setpoint: setpointOf(name), output: name }];

export function panel(name) {
  const measurement = reading(`${name}.pv`, sourceOf(name, "pv"));
  measurement.classList.add("measurement");
  const setpoint = setpointOf(name);
  return frame(
    name, [], flags(name), measurement, bar(`${name}.pv`, setpoint),
    (sourceOf(name, "setpoint") ? reading : field)(setpoint, "Setpoint"), reading(name, "Output"),
    details("More settings", name, ["pv", "setpoint"]),
  );
}
