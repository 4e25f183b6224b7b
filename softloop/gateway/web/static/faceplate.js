// A pid or mpc block at a glance: measurement, setpoint, output, mode, limits, links and gains.

import { addressOf, linkTo } from "./address.js";
import { autotune } from "./autotune.js";
import { bar } from "./bar.js";
import { frame } from "./block_plain.js";
import { button, el, liveText, refusalBox, setData, setText, watch } from "./dom.js";
import { details, field, reading, switches } from "./fields.js";
import { capital } from "./format.js";
import { blockOf, link, mayWrite, ownerOf, pointOf } from "./link.js";
import { flags, obstacles } from "./status.js";
import { tuner } from "./tuner.js";
import { downstream, wiresFrom } from "./wiring.js";

const GAINS = {
  kc: "Gain kc", ti: "Integral time ti", td: "Derivative time td",
  move_weight: "Move weight", robustness: "Robustness",
};
const MARGINS = ["stable", "gain_margin", "phase_margin", "delay_margin", "ms", "mt"];

const reader = (name) => (key) => link.values[`${name}.${key}`];
const isWired = (name) => typeof blockOf(name).setpoint === "string";
const warning = (text) => ({ text, level: "warning" });
const note = (text) => ({ text, level: "note" });
// Those that the mode's buttons and the flags for bad signals do not show.
const ACTUAL_MODES = { test: warning("Under test"), tracking: note("Tracking"), off: note("Off"), initialising: note("Initialising") };

export const loops = (name) => [{ title: name, pv: `${name}.pv`, setpoint: `${name}.setpoint`, output: `${name}.output`, mode: `${name}.mode` }];

export const state = (name) => reader(name)("mode") ?? "";

export const tools = (name) =>
  blockOf(name).type === "pid" ? { tuner: { title: "Tuner", build: tuner }, autotune: { title: "Autotune", build: autotune } } : {};

export function conditions(name) {
  const now = reader(name);
  return [
    now("pv") === null ? { ...warning("Bad measurement"), alarm: `${blockOf(name).pv}.alarm` } : now("output") === null && warning("Bad input"),
    now("mode") === "manual" && warning("Manual"),
    now("mode") === "auto" && isWired(name) && warning("Cascade open"),
    now("fallback") && warning("Fallback PI"),
    ACTUAL_MODES[now("actual_mode")],
    limit(name),
  ].filter(Boolean);
}

// The path `limit` says only that the loop cannot go further; the cause may lie anywhere downstream.
function limit(name) {
  const now = reader(name), side = now("limit");
  if (side === "none" || obstacles(name).length) return null;
  if (side === "held") return warning("Held");
  if (side === "not in use") return warning("Not in use");
  if (isAtEnd(name, side)) return warning(`At ${side} limit`);
  const parts = downstream(name).map((wire) => wire.consumer);
  const culprit = parts.find((part) => isAtEnd(part, "high") || isAtEnd(part, "low"));
  if (culprit) return warning(`Limited by ${culprit}`);
  return now("rate_limit") ? note("At rate limit") : warning(`Cannot go ${side}er`);
}

function isAtEnd(name, side) {
  const range = pointOf(name)?.range, value = link.values[name];
  const ends = [link.values[`${name}.limits.${side}`], range?.[Number(side === "high")]];
  const margin = range ? (range[1] - range[0]) / 200 : 0;
  return typeof value === "number" && ends.some((end) => (side === "high" ? value >= end - margin : value <= end + margin));
}

export function obstacle({ consumer }) {
  const mode = reader(consumer)("mode");
  return mode && mode !== "cascade" ? { ...warning(`${consumer} is in ${mode}`), brief: "not in use" } : null;
}

export function panel(name) {
  const block = blockOf(name), now = reader(name);
  const at = (key) => `${name}.${key}`;
  const [refusal, attempt] = refusalBox();
  const modes = ["manual", "auto", ...(isWired(name) ? ["cascade"] : [])].map((mode) => [mode, capital(mode)]);
  const measurement = reading(at("pv"), block.pv);
  measurement.classList.add("measurement");
  const gains = Object.keys(GAINS).filter((key) => pointOf(at(key)));
  const tool = (key, label) => watch(button(label, () => (location.hash = addressOf(name, key))), (node) => (node.disabled = !mayWrite("operator")));

  return frame(
    name, [switches(at("mode"), Object.fromEntries(modes), attempt, "Mode"), refusal],
    el("div.links", {}, ...cascade(name), flags(name)),
    measurement,
    bar(at("pv"), at("setpoint")),
    field(at("setpoint"), "Setpoint", () => now("mode") !== "cascade"),
    field(at("output"), "Output", () => now("mode") === "manual"),
    bar(at("output")),
    el("div.gains", {}, ...gains.map((key) => field(at(key), GAINS[key]))),
    pointOf(at("ms")) && margins(now),
    details("More settings", name, ["pv", "setpoint", "output", "mode", "limit", "test", ...gains, ...MARGINS]),
    block.type === "pid" && el("footer.toolbar", {}, tool("tuner", "Tune…"), tool("autotune", "Autotune…")),
  );
}

function cascade(name) {
  const open = (loop) => liveText("span", () => (link.live && state(loop) !== "cascade" ? " (open)" : ""));
  const source = blockOf(name).setpoint;
  const inner = wiresFrom(name).filter((wire) => wire.key === "setpoint" && blockOf(wire.consumer)?.pv);
  return [
    isWired(name) && el("span.note", {}, "↳ setpoint from ", linkTo(ownerOf(source), source), open(name)),
    ...inner.map(({ consumer }) => el("span.note", {}, "↓ sets ", linkTo(consumer), open(consumer))),
  ];
}

function margins(now) {
  const figure = (key, digits) => now(key)?.toFixed(digits) ?? "∞";
  return watch(el("p.note.margins"), (node) => {
    const text = `Ms ${figure("ms", 2)} · gain margin ${figure("gain_margin", 1)} · phase margin ${figure("phase_margin", 0)}°`;
    setText(node, !link.live || now("stable") === null ? "" : now("stable") ? text : "Unstable on its model");
    setData(node, "level", now("stable") === false ? "warning" : "");
  });
}
