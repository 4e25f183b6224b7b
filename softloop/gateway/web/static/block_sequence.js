// A sequence: start, hold, resume or abort it, and see its step and its signals.

import { frame } from "./block_plain.js";
import { el, refusalBox, watch } from "./dom.js";
import { details, reading, switches } from "./fields.js";
import { link, pointOf } from "./link.js";
import { flags } from "./status.js";

const CONDITIONS = {
  held: { text: "Held", level: "warning" },
  aborting: { text: "Aborting", level: "warning" },
  aborted: { text: "Aborted", level: "warning" },
  done: { text: "Done", level: "note" },
};

const phase = (name) => link.values[`${name}.state`] ?? "";

export const state = (name) => (phase(name) === "running" ? link.values[`${name}.step`] : phase(name));

export function conditions(name) {
  const blind = link.values[name] === null && { text: "A condition cannot be judged", level: "warning" };
  return [CONDITIONS[phase(name)], blind].filter(Boolean);
}

function steps(name) {
  const path = `${name}.step`;
  const item = (step) => watch(el("li", {}, step), (node) => {
    const isCurrent = link.values[path] === step;
    node.setAttribute("aria-current", isCurrent && "step");
    node.style.fontWeight = isCurrent ? 700 : "";
    node.style.color = isCurrent ? "" : "var(--soft)";
  });
  return el("ol", { "aria-label": "Steps" }, ...pointOf(path).choices.slice(1).map(item));
}

export function panel(name) {
  const [refusal, attempt] = refusalBox();
  const orders = switches(`${name}.state`, { idle: "Idle", running: "Run", held: "Hold", aborted: "Abort" }, attempt, "State");
  return frame(
    name, [orders, refusal], flags(name), steps(name),
    reading(`${name}.elapsed`, "Time in the step", (seconds) => seconds.toFixed(0)),
    details("Signals", name, ["state", "step", "elapsed"]),
  );
}
