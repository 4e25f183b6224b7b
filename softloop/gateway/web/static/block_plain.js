// A block without a module of its own, an input or an output; and the parts of every panel.

import { linkTo } from "./address.js";
import { el } from "./dom.js";
import { details, field, reading, shown } from "./fields.js";
import { withUnit } from "./format.js";
import { blockOf, link, pointOf } from "./link.js";
import { flags } from "./status.js";
import { isOutput } from "./wiring.js";

export const loops = () => [];
export const tools = () => ({});

export function state(name) {
  const fault = link.values[`${name}.fault`];
  return shown(name).word ?? (fault === "none" ? undefined : fault) ?? "";
}

export const conditions = (name) =>
  link.values[name] === null ? [{ text: isOutput(name) ? `${name}: ${state(name)}` : "Bad input", level: "warning" }] : [];

export function obstacle({ consumer }) {
  if (!isOutput(consumer)) return null;
  if (link.values[`${consumer}.write_failed`]) return { text: `${consumer} takes no writes`, brief: "not written", level: "warning" };
  if (shown(consumer).word !== "safe value") return null;
  return { text: `${consumer} at safe value ${withUnit(link.standing[consumer], consumer)}`, brief: "not in use", level: "warning", alarm: `${consumer}.alarm` };
}

// The frame of a panel. `controls` stand beside the name.
export function frame(name, controls, ...content) {
  return el(
    "article.card.faceplate", { "aria-label": name },
    el("div.spread", {}, el("h2", {}, linkTo(name)), ...controls),
    el("p.note", {}, pointOf(name)?.description),
    ...content,
  );
}

// The paths that stand in the open, if the block has them.
const MAIN_KEYS = { value: "Value", count: "Count" };

export function panel(name) {
  const keys = Object.keys(MAIN_KEYS).filter((key) => pointOf(`${name}.${key}`));
  const output = pointOf(name) && blockOf(name).type !== "value" && field(name, pointOf(name).access === "read" ? "Output" : "Total");
  return frame(
    name, [el("span.note", {}, blockOf(name).type)], flags(name), output,
    ...keys.map((key) => field(`${name}.${key}`, MAIN_KEYS[key])), details("More settings", name, keys),
  );
}
