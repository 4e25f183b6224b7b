// The autotune dialog: start, watch, compare, then accept or revert.

import { PENS, axis, chart } from "./charts.js";
import { link, request } from "./link.js";
import { el, format, parseNumber, pointOf, refusalBox, setText } from "./widgets.js";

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
  const controller = el("select", {}, ...["auto", "PI", "PID"].map((name) => el("option", {}, name)));
  const allowReverse = el("input", { type: "checkbox" });
  const driver = innermost(loop);
  const amplitude = amount(`Output of ${driver} moves by`, `${driver}.output`, outputRange(driver), 0.1);
  const deviation = amount("Measurement stays within", `${loop}.pv`, pointOf(`${loop}.pv`).range, 0.2);
  const numbers = { amplitude: amplitude.control, deviation: deviation.control };
  const [message, results] = [el("p", { role: "status" }), el("div")];
  let plot, shownResults;

  function options() {
    const given = Object.entries(numbers).filter(([, input]) => input.value.trim());
    if (given.some(([, input]) => !Number.isFinite(parseNumber(input.value)))) throw new Error("that is not a number");
    return {
      method: method.value,
      controller: controller.value.toLowerCase(),
      allow_reverse: allowReverse.checked,
      ...Object.fromEntries(given.map(([key, input]) => [key, parseNumber(input.value)])),
    };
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
    el("div.options", {}, amplitude, deviation, el("label", {}, "Test", method), el("label", {}, "Controller", controller), el("label.check", {}, allowReverse, "May reverse the loop's action")),
    message, results, el("div.toolbar", {}, ...buttons), refusal,
  );
  dialog.showModal();
  poll();
}

// The loop whose output the test moves.
function innermost(loop) {
  const inner = Object.entries(link.layout.blocks).find(([, block]) => block.type === "pid" && block.setpoint === loop);
  return inner ? innermost(inner[0]) : loop;
}

function outputRange(loop) {
  const [low, high] = pointOf(`${loop}.output`).range ?? [-Infinity, Infinity];
  return [Math.max(low, link.values[`${loop}.limits.low`] ?? low), Math.min(high, link.values[`${loop}.limits.high`] ?? high)];
}

// A labelled field in a signal's own units, which shows the default in those units too.
function amount(text, path, range, share) {
  const span = range ? range[1] - range[0] : Infinity;
  const { unit } = pointOf(path);
  const input = el("input", { placeholder: span < 1e30 ? format(share * span) : "required", inputMode: "decimal" });
  const scale = span < 1e30 ? `, range ${format(range[0])} to ${format(range[1])}` : "";
  return el("label", {}, `${text} ± (${unit || "its own units"}${scale})`, input);
}

function gainsTable(loops) {
  const row = (tag, cells) => el("tr", {}, ...cells.map((text) => el(tag, {}, text)));
  const tuned = loops.filter((loop) => loop.worst_ms !== null);
  const keys = [...new Set(tuned.flatMap((loop) => Object.keys(loop.changes)))];
  const heading = (key) => (key.startsWith("k") ? key : `${key.replace("_", " ")} (s)`);
  const change = (pair) => pair?.map((value) => format(value || null)).join(" → ") ?? "";
  const rows = tuned.map((loop) =>
    row("td", [loop.loop, ...keys.map((key) => change(loop.changes[key])), loop.margins.ms?.toFixed(2), loop.worst_ms.toFixed(2)]));
  const table = el("table.gains", {}, row("th", ["Loop", ...keys.map(heading), "Ms", "Worst Ms"]), ...rows);
  const notes = loops.flatMap((loop) => [
    `${loop.loop}: ${loop.model}, fit ${loop.fit_percent.toFixed(0)} %, ${loop.trust}`,
    ...(tuned.includes(loop) ? loop.warnings : []),
  ]);
  return [...(rows.length ? [table] : []), ...notes.map((text) => el("p.note", {}, text))];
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
