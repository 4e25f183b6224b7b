// A ramp-and-soak programme: run, hold or stop it, and see where it is.

import { frame } from "./block_plain.js";
import { refusalBox } from "./dom.js";
import { details, reading, switches } from "./fields.js";
import { link } from "./link.js";
import { flags } from "./status.js";

export const state = (name) => link.values[`${name}.state`] ?? "";

export function conditions(name) {
  if (state(name) === "held") return [{ text: "Held", level: "warning" }];
  if (state(name) === "done") return [{ text: "Done", level: "note" }];
  return link.values[`${name}.waiting`] ? [{ text: "Waiting for the measurement", level: "note" }] : [];
}

export function panel(name) {
  const [refusal, attempt] = refusalBox();
  const states = switches(`${name}.state`, { idle: "Idle", held: "Hold", running: "Run" }, attempt, "State");
  return frame(
    name, [states, refusal], flags(name), reading(name, "Output"), reading(`${name}.segment`, "Segment"),
    reading(`${name}.elapsed`, "Time in it", (seconds) => seconds.toFixed(0)), details("More settings", name, ["segment", "elapsed"]),
  );
}
