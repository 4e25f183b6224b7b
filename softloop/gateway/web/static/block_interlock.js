// An interlock: whether it has tripped, why, and its reset.

import { frame } from "./block_plain.js";
import { el, liveText, refusalBox } from "./dom.js";
import { command, details, reading } from "./fields.js";
import { link } from "./link.js";
import { flags } from "./status.js";

const isTripped = (name) => link.values[`${name}.tripped`] === true;
const cause = (name) => link.values[`${name}.first_cause`];

export const state = (name) => (!link.live ? "" : isTripped(name) ? "tripped" : "clear");

export const conditions = (name) => (isTripped(name) ? [{ text: `Tripped: ${cause(name)}`, level: "warning", alarm: `${name}.tripped` }] : []);

export const obstacle = ({ consumer }) =>
  isTripped(consumer) ? { text: `${consumer} has tripped: ${cause(consumer)}`, brief: "cut off", level: "warning", alarm: `${consumer}.tripped` } : null;

export function panel(name) {
  const [refusal, attempt] = refusalBox();
  return frame(
    name, [command(`${name}.reset`, true, "Reset", attempt), refusal], flags(name),
    el("div.row", {}, el("span", {}, "Interlock"), liveText("span.value", () => state(name) || "–")),
    reading(name, liveText("span", () => (isTripped(name) ? "Forces" : "Passes on"))),
    details("More settings", name, ["reset", "first_cause"]),
  );
}
