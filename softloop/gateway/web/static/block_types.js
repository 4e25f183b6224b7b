// What the page knows about each type of block. A new type needs a module and a line in block_panels.js.
//
// A module exports any of these functions of the block's name; block_plain.js has the defaults.
//   panel(name)       the card with its controls
//   loops(name)       [{ title, pv, setpoint, output, mode }] as paths: a row of the overview and a trend each
//   state(name)       a word or two, for the diagram
//   conditions(name)  [{ text, level }] that are out of the ordinary; level is "note" or "warning".
//                     With `alarm`, a path, the text stands for that alarm too
//   obstacle(wire)    { text, brief, level } if the block does not pass on what comes over this wire
//   tools(name)       { key: { title, build(name) } }: tabs in the block's own view

import { blockOf, link } from "./link.js";

let plain, complete;

// The modules themselves ask `typeOf` about their neighbours, so they cannot be imported here.
export function register(fallback, types) {
  plain = fallback;
  complete = new Map(Object.entries(types).map(([type, module]) => [type, { ...plain, ...module }]));
}

// Inputs and outputs are plain too.
export const typeOf = (name) => complete.get(blockOf(name)?.type) ?? plain;

export const allLoops = () => Object.keys(link.layout.blocks).flatMap((name) => typeOf(name).loops(name).map((row) => ({ name, ...row })));
