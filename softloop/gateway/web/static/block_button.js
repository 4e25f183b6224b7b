// A push button: true for one scan after each press.

import { frame } from "./block_plain.js";
import { refusalBox } from "./dom.js";
import { command, reading } from "./fields.js";
import { flags } from "./status.js";

export function panel(name) {
  const [refusal, attempt] = refusalBox();
  return frame(name, [command(`${name}.press`, true, "Press", attempt), refusal], flags(name), reading(name, "Output"));
}
