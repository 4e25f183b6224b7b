// What the tuner shows: the model over the data, and the predicted responses with their figures.

import { PENS, curves } from "./charts.js";
import { el, tableRow } from "./dom.js";
import { capital, format } from "./format.js";
import { pointOf } from "./link.js";

const VERDICTS = { good: "note", doubtful: "warning", unusable: "critical" };

export function modelResults(loop, model) {
  const { trust, reason, advice, warnings, notes, time } = model;
  return [
    curves(model.source === "autotune" ? "Autotune" : "Range", time, [
      { label: "measured", values: model.measured, ...PENS.measurement, width: 1 },
      { label: "model", values: model.fitted, ...PENS.model },
      { label: "input (right)", values: model.input, ...PENS.output, scale: "output" },
    ]),
    el("p.verdict", {}, el("span.flag", { "data-level": VERDICTS[trust] }, capital(trust)), el("code", {}, model.model), el("span.note", {}, `fit ${model.fit_percent.toFixed(0)} %`)),
    el("p", {}, `${reason} ${advice}`),
    ...[...warnings, ...notes].map((text) => el("p.note", {}, text)),
  ];
}

export function designResults(loop, { present, proposed, worst_ms: worstMs }) {
  const [pvUnit, outputUnit] = ["pv", "output"].map((key) => pointOf(`${loop}.${key}`).unit);
  const rough = (value, unit = "") => (value === undefined ? "–" : value === null ? "∞" : `${Number(value.toPrecision(3))} ${unit}`.trim());
  const margin = (key, unit) => ({ margins }) => (margins.stable ? rough(margins[key], unit) : "unstable");
  const figures = {
    "Gain kc": ({ gains }) => format(gains.kc),
    "Integral time ti": ({ gains }) => (gains.ti ? `${format(gains.ti)} s` : "none"),
    "Derivative time td": ({ gains }) => (gains.td ? `${format(gains.td)} s` : "none"),
    "Sensitivity Ms": margin("ms"),
    "Gain margin": margin("gain_margin"),
    "Phase margin": margin("phase_margin", "°"),
    "Delay margin": margin("delay_margin", "s"),
    "Overshoot": ({ setpoint }) => (setpoint ? `${Math.max(100 * (setpoint.peak - 1), 0).toFixed(0)} %` : "–"),
    "Peak after the load": ({ load }) => rough(load?.peak, pvUnit),
    "Valve travel, setpoint": ({ setpoint }) => rough(setpoint?.travel, outputUnit),
    "Valve travel, load": ({ load }) => rough(load?.travel, outputUnit),
    "Noise on the valve": ({ output_noise: noise }) => rough(noise, outputUnit),
  };
  const response = (title, step, signal) => curves(title, proposed[step].time, [
    ...(present[step] ? [{ label: "before", values: present[step][signal], ...PENS.output }] : []),
    { label: "proposed", values: proposed[step][signal], ...PENS.measurement },
  ]);
  const rows = Object.entries(figures).map(([label, figure]) => tableRow("td", [label, figure(present), figure(proposed)]));
  const note = `Steps of 1 ${pvUnit || "unit"} in the setpoint and 1 ${outputUnit || "unit"} at the plant's input, without limits. ` +
    `On the worst model that the data allow, Ms is ${rough(worstMs)}.`;
  return [
    el(
      "div.prediction", {},
      proposed.setpoint && el(
        "div.responses", {},
        response("Setpoint step", "setpoint", "pv"), response("Load step", "load", "pv"),
        response("Valve, setpoint", "setpoint", "output"), response("Valve, load", "load", "output"),
      ),
      el("table.list.figures", {}, tableRow("th", ["", "Before", "Proposed"]), ...rows),
    ),
    el("p.note", {}, note),
  ];
}
