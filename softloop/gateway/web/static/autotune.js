// The autotune dialog: start, watch, compare, then accept or revert.

import { PENS, axis, chart } from "./charts.js";
import { request } from "./link.js";
import { el, format, parseNumber, refusalBox, setText } from "./widgets.js";

const OFFERED = {
  start: ["idle", "proposed", "accepted", "reverted", "aborted"],
  abort: ["running"],
  accept: ["proposed", "reverted"],
  revert: ["accepted"],
};

export function openAutotune(loop) {
  const dialog = document.getElementById("autotune");
  const route = `/api/autotune/${encodeURIComponent(loop)}`;
  const [refusal, attempt] = refusalBox();
  const method = el("select", {}, el("option", {}, "step"), el("option", {}, "relay"));
  const numbers = {
    amplitude: el("input", { placeholder: "10 % of range", inputMode: "decimal" }),
    deviation: el("input", { placeholder: "20 % of range", inputMode: "decimal" }),
  };
  const [message, results] = [el("p", { role: "status" }), el("div")];
  let plot, shownResults;

  function options() {
    const given = Object.entries(numbers).filter(([, input]) => input.value.trim());
    if (given.some(([, input]) => !Number.isFinite(parseNumber(input.value)))) throw new Error("that is not a number");
    return { method: method.value, ...Object.fromEntries(given.map(([key, input]) => [key, parseNumber(input.value)])) };
  }

  const buttons = Object.keys(OFFERED).map((action) => {
    const act = async () => show(await request("POST", `${route}/${action}`, action === "start" ? options() : {}));
    const label = action[0].toUpperCase() + action.slice(1);
    return el(action === "accept" ? "button.primary" : "button", { name: action, hidden: true, onclick: () => attempt(act) }, label);
  });

  function show(status) {
    for (const button of buttons) button.hidden = !OFFERED[button.name].includes(status.state);
    setText(message, status.message && status.message[0].toUpperCase() + status.message.slice(1) + ".");
    const key = JSON.stringify([status.loops, Boolean(status.prediction)]);
    if (key === shownResults) return;
    shownResults = key;
    plot?.destroy();
    const box = el("div.chart");
    results.replaceChildren(...(status.loops.length ? gainsTable(status.loops) : []), box);
    plot = status.prediction && predictionChart(box, status.prediction);
  }

  const poll = () => request("GET", route).then(show, (error) => setText(message, error.message));
  const timer = setInterval(poll, 500);
  dialog.onclose = () => {
    clearInterval(timer);
    plot?.destroy();
  };
  dialog.replaceChildren(
    el("div.spread", {}, el("h2", {}, `Autotune ${loop}`), el("button", { onclick: () => dialog.close() }, "Close")),
    el("p.note", {}, "The test moves the real output, inner loop first, and goes on if you close this. No gain changes until you accept."),
    el("div.options", {}, el("label", {}, "Test", method), el("label", {}, "Output moves by", numbers.amplitude), el("label", {}, "Measurement stays within", numbers.deviation)),
    message, results, el("div.toolbar", {}, ...buttons), refusal,
  );
  dialog.showModal();
  poll();
}

function gainsTable(loops) {
  const row = (tag, cells) => el("tr", {}, ...cells.map((text) => el(tag, {}, text)));
  const change = (loop, key) => `${format(loop.old[key] || null)} → ${format(loop.proposed[key] || null)}`;
  const rows = loops.map((loop) =>
    row("td", [loop.loop, `${loop.fit_percent.toFixed(0)} %`, change(loop, "kc"), change(loop, "ti"), loop.margins.ms?.toFixed(2)]));
  const notes = loops.flatMap((loop) => [`${loop.loop}: ${loop.model}`, ...loop.warnings]);
  return [el("table.gains", {}, row("th", ["Loop", "Fit", "kc", "ti (s)", "Ms"]), ...rows), ...notes.map((text) => el("p.note", {}, text))];
}

function predictionChart(box, { time, old, proposed }) {
  const value = (_, number) => (number === null ? "" : format(number));
  return chart(box, {
    height: 220,
    series: [{ label: "Predicted setpoint step, s", value }, { label: "old", value, ...PENS.output }, { label: "proposed", value, ...PENS.measurement }],
    scales: { x: { time: false } },
    axes: [axis({ size: 28 }), axis()],
  }, [time, old, proposed]);
}
