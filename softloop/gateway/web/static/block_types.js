// What the page knows about each type of block. A new type needs a module and a line in TYPES.
//
// A module exports any of these functions of the block's name; block_plain.js has the defaults.
//   panel(name)       the card with its controls
//   loops(name)       [{ title, pv, setpoint, output, mode }] as paths: a row of the overview and a trend each
//   state(name)       a word or two, for the diagram
//   conditions(name)  [{ text, level }] that are out of the ordinary; level is "note" or "warning".
//                     With `alarm`, a path, the text stands for that alarm too
//   obstacle(wire)    { text, brief, level } if the block does not pass on what comes over this wire
//   tools(name)       { key: { title, build(name) } }: tabs in the block's own view

import * as alarm from "./block_alarm.js";
import * as button from "./block_button.js";
import * as interlock from "./block_interlock.js";
import * as plain from "./block_plain.js";
import * as selector from "./block_selector.js";
import * as multivariable from "./block_multivariable.js";
import * as onOff from "./block_on_off.js";
import * as profile from "./block_profile.js";
import * as sequence from "./block_sequence.js";
import * as loop from "./faceplate.js";
import { blockOf, link } from "./link.js";

const TYPES = {
  pid: loop,
  mpc: loop,
  multivariable_mpc: multivariable,
  on_off: onOff,
  alarm,
  button,
  interlock,
  min: selector,
  max: selector,
  median: selector,
  profile,
  sequence,
};

const complete = new Map(Object.entries(TYPES).map(([type, module]) => [type, { ...plain, ...module }]));

// Inputs and outputs are plain too.
export const typeOf = (name) => complete.get(blockOf(name)?.type) ?? plain;

export const allLoops = () => Object.keys(link.layout.blocks).flatMap((name) => typeOf(name).loops(name).map((row) => ({ name, ...row })));
