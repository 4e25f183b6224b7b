// A min, max or median selector: which of its inputs is in charge.

import { frame } from "./block_plain.js";
import { el, liveText } from "./dom.js";
import { reading } from "./fields.js";
import { blockOf, link, ownerOf } from "./link.js";
import { flags } from "./status.js";
import { sourceOf, wiresInto } from "./wiring.js";

const chosenKey = (name) => `inputs.${link.values[`${name}.selected`] - 1}`;

// The loop behind the chosen input, through further selectors and blocks that only pass it on.
function inCharge(name) {
  if (!blockOf(name) || blockOf(name).pv) return name;
  if (`${name}.selected` in link.values) {
    const source = sourceOf(name, chosenKey(name));
    return source ? inCharge(ownerOf(source)) : `the fixed limit of ${name}`;
  }
  const driven = blockOf(name).type === "previous" ? [] : wiresInto(name).filter((wire) => wire.driven);
  return driven.length === 1 && blockOf(ownerOf(driven[0].source)) ? inCharge(ownerOf(driven[0].source)) : name;
}

const isChoosing = (name) => typeof link.values[name] === "number";

export const state = (name) => (isChoosing(name) ? (sourceOf(name, chosenKey(name)) ?? "fixed limit") : "");

// One of the loops under a selector always stands by, so this is a note and no warning.
export function obstacle({ source, consumer, key }) {
  if (!isChoosing(consumer) || key === chosenKey(consumer) || link.values[source] === link.values[consumer]) return null;
  return { text: `Overridden by ${inCharge(consumer)}`, brief: "not chosen", level: "note" };
}

export function panel(name) {
  const charge = liveText("p.note", () => (isChoosing(name) ? `In charge: ${inCharge(name)}` : ""));
  return frame(name, [el("span.note", {}, blockOf(name).type)], flags(name), reading(name, "Output"), charge);
}
