// The tuner: fit a model, choose between fast and robust, then apply, revert or save.

import { button, choice, el, fill, liveText, refusalBox, runWatchers, setText, watch } from "./dom.js";
import { format, sentence, when } from "./format.js";
import { link, mayWrite, request } from "./link.js";
import { changeView, timeline, visible } from "./timeline.js";
import { designResults, modelResults } from "./tuner_results.js";

const PATIENCE_MS = 300000; // a long fit on a small computer

export function tuner(loop) {
  const route = `/api/tuner/${encodeURIComponent(loop)}`;
  const [fitRefusal, attemptFit] = refusalBox(), [refusal, attempt] = refusalBox();
  const [model, design, message] = [el("div"), el("div"), el("p", { role: "status" })];
  const slider = el("input", { type: "range", min: 1.2, max: 2, step: 0.05, value: 1.55, "aria-label": "From robust to fast, as the highest sensitivity Ms" });
  const controller = choice({ pi: "PI", pid: "PID" }, { "aria-label": "Controller" });
  let status = {}, busy = "", isStale = false, shownModel;

  const isUsable = () => Boolean(status.model) && status.model.trust !== "unusable";

  function show(answer) {
    status = answer;
    const key = JSON.stringify(status.model);
    if (key !== shownModel) fill(model, ...(status.model ? modelResults(loop, status.model) : []));
    shownModel = key;
    fill(design, ...(status.design ? designResults(loop, status.design) : []));
    setText(message, sentence(status.message));
  }

  async function post(action, body = {}) {
    busy = action;
    runWatchers();
    try {
      show(await request("POST", `${route}/${action}`, body, PATIENCE_MS));
    } catch (error) {
      if (action === "design") show({ ...status, design: null, message: "" });
      throw error;
    } finally {
      busy = "";
      runWatchers();
    }
  }

  // One request at a time; the slider's latest place is asked for next.
  async function redesign() {
    isStale = true;
    while (isStale && !busy) {
      isStale = false;
      await attempt(() => post("design", { ms: Number(slider.value), controller: controller.value }));
    }
  }

  async function fit(body) {
    if ((await attemptFit(() => post("fit", body))) && isUsable()) await redesign();
  }

  function fitRange([start, end]) {
    changeView({ mark: [start, end] });
    return fit({ start, end });
  }

  const offered = (node, isOffered = () => true) => watch(node, () => (node.disabled = !(mayWrite("engineer") && !busy && isOffered())));
  const order = (action, body = () => ({})) => () => attempt(() => post(action, body()));
  const revert = offered(button("Revert", order("revert")), () => status.revert_to);
  slider.oninput = controller.onchange = redesign;

  const choosing = el(
    "section", { "aria-label": "Gains" },
    el("h3", {}, "2  Gains"),
    el("div.toolbar.slider", {}, el("span", {}, "Robust"), slider, el("span", {}, "Fast"), liveText("span.note", () => `Ms ${Number(slider.value).toFixed(2)}`), controller),
    design,
  );
  const root = el(
    "div.tuner", {},
    el(
      "section", { "aria-label": "Model" },
      el("h3", {}, "1  Model"),
      liveText("p.note", () => {
        if (busy === "fit") return "Fitting…";
        if (link.live && !mayWrite("engineer")) return "Only an engineer may tune.";
        return timeline.mark ? `Marked: ${timeline.mark.map(when).join(" to ")}.` : "Drag over the trend to mark a step of the setpoint, or of the output in manual, and its answer.";
      }),
      el(
        "div.toolbar", {},
        offered(button("Fit the marked range", () => fitRange(timeline.mark)), () => timeline.mark),
        offered(button("Fit the visible range", () => fitRange(visible()))),
        offered(button("Use the last autotune", () => fit({ autotune: true }))),
      ),
      fitRefusal, model,
    ),
    choosing,
    el(
      "div.toolbar.decision", {},
      offered(button("Apply", order("apply", () => ({ number: status.design.number })), { className: "primary" }), () => status.design),
      revert,
      offered(button("Save to the file", order("save"), { title: "Writes the gains that are in use into the file" })),
      message, refusal,
    ),
  );

  attemptFit(async () => {
    show(await request("GET", route));
    if (status.design) [slider.value, controller.value] = [status.design.ms, status.design.controller];
  });
  return watch(root, () => {
    timeline.marking = true;
    choosing.hidden = !isUsable();
    slider.disabled = controller.disabled = !mayWrite("engineer") || !["", "design"].includes(busy);
    design.setAttribute("aria-busy", busy === "design");
    revert.title = status.revert_to ? `Back to ${["kc", "ti", "td"].map((key) => `${key} ${format(status.revert_to[key])}`).join(", ")}` : "";
  }, () => Object.assign(timeline, { marking: false, mark: null }));
}
