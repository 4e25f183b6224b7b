// One loop at a glance: measurement, setpoint, output, mode, limits, links and gains.

import { openAutotune } from "./autotune.js";
import { link, mayWrite } from "./link.js";
import { command, details, el, field, pointOf, reading, refusalBox, setText, watch } from "./widgets.js";

const LIMITS = { high: "At high limit", low: "At low limit", held: "Held", "not in use": "Tracking" };
const GAINS = {
  kc: "Gain kc", ti: "Integral time ti", td: "Derivative time td",
  move_weight: "Move weight", robustness: "Robustness",
};
const MARGINS = ["stable", "gain_margin", "phase_margin", "delay_margin", "ms", "mt"];

export function faceplate(name, block) {
  const at = (key) => `${name}.${key}`;
  const now = (key) => link.values[at(key)];
  const isWired = typeof block.setpoint === "string";
  const [refusal, attempt] = refusalBox();

  const modes = ["manual", "auto", ...(isWired ? ["cascade"] : [])].map((mode) => {
    const button = command(at("mode"), mode, mode[0].toUpperCase() + mode.slice(1), attempt);
    watch(() => button.setAttribute("aria-pressed", now("mode") === mode));
    return button;
  });

  const driven = Object.keys(link.layout.blocks).filter((other) => link.layout.blocks[other].setpoint === name);
  const links = el("span.note");
  const flags = [el("span.flag"), el("span.flag")];
  watch(() => {
    const open = (loop) => (link.live && link.values[`${loop}.mode`] !== "cascade" ? " (open)" : "");
    const from = isWired ? [`↳ setpoint from ${block.setpoint}${open(name)}`] : [];
    setText(links, [...from, ...driven.map((loop) => `↓ sets ${loop}${open(loop)}`)].join("  "));
    const isBad = link.live && now("output") === null;
    setText(flags[0], isBad ? "Bad input" : (LIMITS[now("limit")] ?? ""));
    setText(flags[1], now("test") === "running" ? "Under test" : now("fallback") ? "Fallback PI" : "");
  });

  const measurement = reading(at("pv"), block.pv);
  measurement.classList.add("measurement");
  const gains = Object.keys(GAINS).filter((key) => pointOf(at(key)));
  const shown = ["pv", "setpoint", "output", "mode", "limit", "test", ...gains, ...MARGINS];
  const tune = block.type === "pid" && el("button", { onclick: () => openAutotune(name) }, "Autotune…");
  if (tune) watch(() => (tune.disabled = !mayWrite("operator")));

  return el(
    "article.card.faceplate", { "aria-label": name },
    el("div.spread", {}, el("h2", {}, name), el("div.group", { role: "group", "aria-label": "Mode" }, ...modes), refusal),
    el("p.note", {}, pointOf(name).description),
    el("div.flags", {}, links, ...flags),
    measurement,
    bar(at("pv"), at("setpoint")),
    field(at("setpoint"), "Setpoint", () => now("mode") !== "cascade"),
    field(at("output"), "Output", () => now("mode") === "manual"),
    bar(at("output")),
    ...gains.map((key) => field(at(key), GAINS[key])),
    pointOf(at("ms")) && margins(now),
    details("More settings", name, shown),
    el("footer", {}, tune),
  );
}

function bar(path, markPath) {
  const range = pointOf(path).range;
  if (!range) return null;
  const [fill, mark] = [el("div.fill"), el("div.mark", { hidden: true })];
  const percent = (value) => `${100 * Math.min(Math.max((value - range[0]) / (range[1] - range[0]), 0), 1)}%`;
  watch(() => {
    fill.style.width = percent(link.values[path] ?? range[0]);
    mark.hidden = typeof link.values[markPath] !== "number";
    if (!mark.hidden) mark.style.left = percent(link.values[markPath]);
  });
  return el("div.bar", { "aria-hidden": true }, fill, mark);
}

function margins(now) {
  const node = el("p.note.margins");
  const figure = (key, digits) => now(key)?.toFixed(digits) ?? "∞";
  watch(() => {
    const text = `Ms ${figure("ms", 2)} · gain margin ${figure("gain_margin", 1)} · phase margin ${figure("phase_margin", 0)}°`;
    setText(node, !link.live || now("stable") === null ? "" : now("stable") ? text : "Unstable on its model");
    node.classList.toggle("abnormal", now("stable") === false);
  });
  return node;
}
