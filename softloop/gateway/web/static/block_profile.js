// A ramp-and-soak programme: choose, run, hold or stop it, and see where it is.

import { frame } from "./block_plain.js";
import { el, refusalBox } from "./dom.js";
import { details, field, reading, switches, valueOf } from "./fields.js";
import { link, pointOf } from "./link.js";
import { programmeCurve, span } from "./programme_curve.js";
import { flags } from "./status.js";

export const state = (name) => link.values[`${name}.state`] ?? "";

const isUnderWay = (name) => ["running", "held"].includes(state(name));

export function conditions(name) {
  const startsIn = link.values[`${name}.starts_in`];
  if (state(name) === "held") return [{ text: "Held", level: "warning" }];
  if (state(name) === "done") return [{ text: "Done", level: "note" }];
  if (isUnderWay(name) && startsIn) return [{ text: `Starts in ${span(startsIn)}`, level: "note" }];
  return link.values[`${name}.waiting`] ? [{ text: "Waiting for the measurement", level: "note" }] : [];
}

export function panel(name) {
  const [refusal, attempt] = refusalBox();
  const states = switches(`${name}.state`, { idle: "Idle", held: "Hold", running: "Run" }, attempt, "State");
  return frame(
    name, [states, refusal], flags(name), programmeCurve(name),
    pointOf(`${name}.programme`) && field(`${name}.programme`, "Programme", () => !isUnderWay(name)),
    reading(name, "Output"), field(`${name}.segment`, "Segment", () => isUnderWay(name)),
    reading(`${name}.elapsed`, "Time in it", (seconds) => seconds.toFixed(0)),
    el("div.row", {}, el("span", {}, "Time left"), valueOf(`${name}.time_left`, span)),
    details("More settings", name, ["programme", "segment", "elapsed", "time_left", "origin"]),
  );
}
