// Small parts of the page. Text from the file only ever becomes text nodes.

import { link, mayWrite, write } from "./link.js";

let watchers = [];

export const watch = (update) => void watchers.push(update);
export const forgetWatchers = () => void (watchers = []);
export const runWatchers = () => watchers.forEach((update) => update());
export const pointOf = (path) => link.layout.points[path];
export const clockTime = (seconds) => new Date(seconds * 1000).toLocaleTimeString([], { hour12: false });

export function el(tag, properties = {}, ...children) {
  const [name, ...classes] = tag.split(".");
  const node = document.createElement(name);
  node.classList.add(...classes);
  for (const [key, value] of Object.entries(properties)) {
    if (key.includes("-") || key === "list") node.setAttribute(key, value);
    else node[key] = value;
  }
  node.append(...children.filter(Boolean));
  return node;
}

export function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

export function format(value, point) {
  if (value === null || value === undefined) return "–";
  if (typeof value === "boolean") return value ? "on" : "off";
  if (typeof value !== "number" || point?.kind === "integer") return String(value);
  if (!point?.range) return String(Number(value.toPrecision(Math.abs(value) < 1e4 ? 4 : 7)));
  const decimals = 4 - Math.ceil(Math.log10(point.range[1] - point.range[0]));
  return value.toFixed(Math.min(Math.max(decimals, 0), 8));
}

// Reads a decimal point or comma. "1,500" could mean either, so it is no number.
export function parseNumber(text) {
  const trimmed = text.trim();
  if (!trimmed || /^[-+]?[1-9]\d{0,2},\d{3}$/.test(trimmed)) return NaN;
  return Number(trimmed.replace(",", "."));
}

export function refusalBox() {
  const node = el("p.refusal", { role: "alert" });
  async function attempt(action) {
    node.textContent = "";
    try {
      await action();
      return true;
    } catch (error) {
      node.textContent = error.message;
      return false;
    }
  }
  return [node, attempt];
}

export function reading(path, label, show = format) {
  const point = pointOf(path);
  const value = el("span.value", { "data-path": path });
  watch(() => {
    const isBad = link.live && link.values[path] === null;
    setText(value, isBad ? "bad" : link.live ? show(link.values[path], point) : "–");
    value.classList.toggle("abnormal", isBad);
  });
  const name = el("span", { title: point.description }, label);
  return el("div.row", {}, name, value, el("span.unit", {}, point.unit));
}

// A value that can be edited. Nothing is sent before Enter or Set; Escape gives up.
export function field(path, label, isOpen = () => true) {
  const point = pointOf(path);
  if (point.access === "read") return reading(path, label);
  const [refusal, attempt] = refusalBox();
  const choices = point.kind === "bool" ? ["off", "on"] : point.choices;
  const input = choices.length
    ? el("select", {}, ...choices.map((choice) => el("option", {}, choice)))
    : el("input", { inputMode: point.range?.[0] >= 0 ? "decimal" : "text", autocomplete: "off" });
  Object.assign(input, { id: `field-${path}`, title: point.description });
  const unit = el("span.unit", {}, point.unit);
  const set = el("button.primary", { hidden: true }, "Set");

  function mark(edited) {
    input.classList.toggle("edited", edited);
    [unit.hidden, set.hidden] = [edited, !edited];
  }

  function refresh() {
    input.disabled = !(mayWrite(point.access) && isOpen());
    if (input.disabled) mark(false);
    const text = format(link.values[path], point);
    if (!set.hidden || input.value === text) return;
    input.value = text;
    if (document.activeElement === input) input.select?.();
  }

  async function submit(event) {
    event.preventDefault();
    if (set.hidden) return;
    const value = point.kind === "bool" ? input.value === "on" : choices.length ? input.value : parseNumber(input.value);
    const isTaken = await attempt(() => {
      if (typeof value === "number" && !Number.isFinite(value)) throw new Error(`"${input.value}" is not a number`);
      return write(path, value);
    });
    if (isTaken) mark(false);
  }

  input.oninput = () => mark(true);
  input.onfocus = () => input.select?.();
  input.onkeydown = ({ key }) => {
    if (key !== "Escape") return;
    mark(false);
    refusal.textContent = "";
    refresh();
  };
  watch(refresh);
  return el("form.row", { onsubmit: submit }, el("label", { htmlFor: input.id }, label), input, unit, set, refusal);
}

// A button that writes one value.
export function command(path, value, label, attempt) {
  const button = el("button", { type: "button", onclick: () => attempt(() => write(path, value)) }, label);
  watch(() => (button.disabled = !mayWrite(pointOf(path).access)));
  return button;
}

// Everything under a name that is not shown elsewhere, built when first opened.
export function details(title, name, shown = []) {
  const node = el("details", {}, el("summary", {}, title));
  node.addEventListener("toggle", () => {
    for (const [path, point] of Object.entries(link.layout.points)) {
      const key = path.slice(name.length + 1);
      if (!path.startsWith(`${name}.`) || shown.includes(key) || point.alarm || key.endsWith("acknowledged")) continue;
      node.append(field(path, key.replaceAll(/[_.]/g, " ")));
    }
    runWatchers();
  }, { once: true });
  return node;
}
