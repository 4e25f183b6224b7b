// The module that shows each type of block. Importing this registers them.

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
import { register } from "./block_types.js";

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

register(plain, TYPES);
