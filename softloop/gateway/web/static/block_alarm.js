// An alarm block: which of its conditions holds, and its limits.

import { bar } from "./bar.js";
import { frame } from "./block_plain.js";
import { liveText } from "./dom.js";
import { details, field, reading } from "./fields.js";
import { link, pointOf } from "./link.js";
import { flags } from "./status.js";
import { sourceOf } from "./wiring.js";

const LIMITS = { high: "High limit", low: "Low limit", deviation: "Deviation" };

export function state(name) {
  const condition = link.values[`${name}.condition`] ?? "";
  return condition === "none" ? "clear" : condition;
}

export function panel(name) {
  const [input, keys] = [sourceOf(name, "input"), Object.keys(LIMITS).filter((key) => pointOf(`${name}.${key}`))];
  const node = frame(
    name, [liveText("span.note", () => `alarm · ${state(name) || "–"}`)], flags(name), reading(input, input), bar(input),
    ...keys.map((key) => field(`${name}.${key}`, LIMITS[key])), details("More settings", name, [...keys, "condition"]),
  );
  node.querySelector("p.note").remove(); // its description is its message, which is untrue while it is clear
  return node;
}
