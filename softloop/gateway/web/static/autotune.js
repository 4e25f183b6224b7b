// Autotune: start, watch, compare, then accept or revert. It stands below the trend and covers nothing.

import { addressOf } from "./address.js";
import { PENS, curves } from "./charts.js";
import { button, el, fill, refusalBox, setText, tableRow, watch } from "./dom.js";
import { capital, format, parseNumber, sentence } from "./format.js";
import { link, mayWrite, pointOf, request } from "./link.js";

const OFFERED = {
  start: ["idle", "proposed", "accepted", "reverted", "aborted"],
  abort: ["running"],
  accept: ["proposed", "reverted"],
  revert: ["accepted"],
};

export function autotune(loop) {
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
  let shownResults;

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
    const node = button(capital(action), () => attempt(act), { name: action, hidden: true, className: action === "accept" ? "primary" : "" });
    return watch(node, () => (node.disabled = !mayWrite(action === "abort" ? "operator" : "engineer")));
  });

  function show(status) {
    for (const node of buttons) node.hidden = !OFFERED[node.name].includes(status.state);
    setText(message, sentence(status.message));
    const key = JSON.stringify([status.loops, Boolean(status.prediction)]);
    if (key === shownResults) return;
    shownResults = key;
    const further = el("p.note", {}, "To choose between fast and robust, use this test's model in the ", el("a", { href: addressOf(loop, "tuner") }, "tuner"), ".");
    fill(results, ...(status.loops.length ? [...gainsTable(status.loops), further] : []), status.prediction && predictionChart(status.prediction));
  }

  const poll = () => request("GET", route).then(show, (error) => setText(message, error.message));
  const timer = setInterval(poll, 500);
  const dialog = el(
    "dialog.autotune", { open: true, "aria-label": `Autotune ${loop}` },
    el("p.note", {}, "The test moves the real output, inner loop first, and goes on if you leave this view. No gain changes until you accept."),
    el("div.options", {}, amplitude, deviation, el("label", {}, "Test", method), el("label", {}, "Controller", controller), el("label.check", {}, allowReverse, "May reverse the loop's action")),
    el("div.toolbar", {}, ...buttons, message), refusal, results,
  );
  poll();
  return watch(dialog, () => {}, () => clearInterval(timer));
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
  const tuned = loops.filter((loop) => loop.worst_ms !== null);
  const keys = [...new Set(tuned.flatMap((loop) => Object.keys(loop.changes)))];
  const heading = (key) => (key.startsWith("k") ? key : `${key.replace("_", " ")} (s)`);
  const change = (pair) => pair?.map((value) => format(value || null)).join(" → ") ?? "";
  const rows = tuned.map((loop) =>
    tableRow("td", [loop.loop, ...keys.map((key) => change(loop.changes[key])), loop.margins.ms?.toFixed(2), loop.worst_ms.toFixed(2)]));
  const table = el("table.list", {}, tableRow("th", ["Loop", ...keys.map(heading), "Ms", "Worst Ms"]), ...rows);
  const notes = loops.flatMap((loop) => [
    `${loop.loop}: ${loop.model}, fit ${loop.fit_percent.toFixed(0)} %, ${loop.trust}`,
    ...(tuned.includes(loop) ? loop.warnings : []),
  ]);
  return [...(rows.length ? [table] : []), ...notes.map((text) => el("p.note", {}, text))];
}

const predictionChart = ({ time, old, proposed }) =>
  curves("Predicted setpoint step", time, [{ label: "old", values: old, ...PENS.output }, { label: "proposed", values: proposed, ...PENS.measurement }]);
