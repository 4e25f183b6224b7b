// Rows that show a path or change it.

import { button, el, refusalBox, runWatchers, setData, setText, watch } from "./dom.js";
import { format } from "./format.js";
import { link, mayWrite, pointOf, write } from "./link.js";
import { isOutput, pathsOf } from "./wiring.js";

const ABANDONED_AFTER_MS = 15000;

// What a path reads as: its text, and a word if it is not what it should be.
export function shown(path, show = format) {
  const value = link.values[path];
  if (!link.live) return { text: "–" };
  if (value !== null) return { text: show(value, pointOf(path)) };
  if (!isOutput(path)) return { text: "bad", isBad: true };
  const standing = link.standing[path];
  const isSafe = link.values[`${path}.at_safe`] ?? Number(standing) === link.wiring.safe[path];
  return { text: show(standing, pointOf(path)), word: isSafe ? "safe value" : "held", isBad: true };
}

export function valueOf(path, show) {
  return watch(el("span.value", { "data-path": path }), (node) => {
    const { text, isBad } = shown(path, show);
    setText(node, text);
    setData(node, "level", isBad ? "warning" : "");
  });
}

export function reading(path, label, show) {
  const { description, unit } = pointOf(path);
  const cause = pointOf(`${path}.fault`) && `${path}.fault`;
  const note = (cause || isOutput(path)) && watch(el("span.flag", { "data-level": "warning" }), (node) => {
    const { word, isBad } = shown(path);
    setText(node, word ?? (isBad && cause ? link.values[cause] : "") ?? "");
  });
  return el("div.row", {}, el("span", { title: description }, label, note), valueOf(path, show), el("span.unit", {}, unit));
}

// Nothing is sent before Enter or Set. Escape, leaving the field or a long pause gives up.
export function field(path, label, isOpen = () => true) {
  const point = pointOf(path);
  if (point.access === "read") return reading(path, label);
  const [refusal, attempt] = refusalBox();
  const choices = point.kind === "bool" ? ["off", "on"] : point.choices;
  const isPlain = point.range?.[0] >= 0 && point.unit !== "s"; // a number pad has no minus and no "min"
  const input = choices.length
    ? el("select", {}, ...choices.map((text) => el("option", {}, text)))
    : el("input", { inputMode: isPlain ? "decimal" : "text", autocomplete: "off", autocapitalize: "off" });
  Object.assign(input, { id: `field-${path}`, title: point.description });
  const unit = el("span.unit", {}, point.unit);
  // Some browsers give a button no focus, and the field would give up before the click.
  const set = el("button.primary", { hidden: true, onmousedown: (event) => event.preventDefault() }, "Set");
  let timer;

  function mark(edited) {
    input.classList.toggle("edited", edited);
    [unit.hidden, set.hidden] = [edited, !edited];
    clearTimeout(timer);
    if (edited) timer = setTimeout(giveUp, ABANDONED_AFTER_MS);
  }

  function giveUp() {
    mark(false);
    refusal.textContent = "";
    refresh();
  }

  function refresh() {
    input.disabled = !(mayWrite(point.access) && isOpen());
    if (input.disabled && !set.hidden) mark(false);
    const text = format(link.values[path], point);
    if (!set.hidden || input.value === text) return;
    input.value = text;
    if (document.activeElement === input) input.select?.();
  }

  async function submit(event) {
    event.preventDefault();
    if (!set.hidden && (await attempt(() => write(path, { text: input.value })))) mark(false);
  }

  input.oninput = () => mark(true);
  input.onfocus = () => input.select?.();
  const form = el("form.row", { onsubmit: submit }, el("label", { htmlFor: input.id }, label), input, unit, set, refusal);
  form.addEventListener("keydown", ({ key }) => key === "Escape" && giveUp());
  form.addEventListener("focusout", ({ relatedTarget }) => {
    if (form.contains(relatedTarget)) return;
    mark(false); // a refusal stays: to remove it now would move what is being clicked
    refresh();
    timer = setTimeout(giveUp, ABANDONED_AFTER_MS);
  });
  return watch(form, refresh);
}

// A button that writes one value.
export function command(path, value, label, attempt) {
  const node = button(label, () => attempt(() => write(path, { value })));
  return watch(node, () => (node.disabled = !mayWrite(pointOf(path).access)));
}

// Buttons for some values of a choice, of which the present one is pressed.
export function switches(path, labels, attempt, title) {
  const buttons = Object.entries(labels).map(([value, label]) =>
    watch(command(path, value, label, attempt), (node) => node.setAttribute("aria-pressed", link.values[path] === value)));
  buttons.forEach((node, index) => (node.value = Object.keys(labels)[index]));
  return el("div.group", { role: "group", "aria-label": title }, ...buttons);
}

// Flags and the list of alarms show these. A cause means nothing while its alarm is clear.
const isOfAnAlarm = (path) => pointOf(path.replace(/\.(acknowledged|cause)$/, ""))?.alarm;

// Every path under a name but the keys that are shown elsewhere, built when first opened.
export function details(title, name, elsewhere = []) {
  const keyOf = (path) => path.slice(name.length + 1);
  const paths = pathsOf(name).filter((path) =>
    path !== name && !elsewhere.includes(keyOf(path)) && !isOfAnAlarm(path));
  if (!paths.length) return null;
  const node = el("details", {}, el("summary", {}, title));
  node.addEventListener("toggle", () => {
    node.append(...paths.map((path) => field(path, keyOf(path).replaceAll(/[_.]/g, " "))));
    runWatchers();
  }, { once: true });
  return node;
}
