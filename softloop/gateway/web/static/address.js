// The page's addresses, such as #/loop/level_loop/tuner. Each view has one, to bookmark or to send.

import { el } from "./dom.js";
import { blockOf } from "./link.js";

export const address = (...words) => `#/${words.filter(Boolean).map(encodeURIComponent).join("/")}`;
export const addressOf = (name, tool) => (blockOf(name) ? address(blockOf(name).pv ? "loop" : "block", name, tool) : address("signals", name));
export const linkTo = (name, text = name) => el("a", { href: addressOf(name) }, text);

export function here() {
  try {
    return location.hash.split("/").slice(1).map(decodeURIComponent);
  } catch {
    return [];
  }
}
