// Around the trends: the bar that moves through time, the trends that a user has added, and the events.

import { allLoops } from "./block_types.js";
import { button, el, fill, liveContent, refusalBox, runWatchers, watch } from "./dom.js";
import { fromPicker, toPicker, when } from "./format.js";
import { link, pointOf } from "./link.js";
import { recall, remember } from "./stored.js";
import { changeView, describe, selection, timeline, visible, zoom } from "./timeline.js";
import { loopTrend, pathTrend } from "./trend.js";

const SPANS = { "2 min": 120, "10 min": 600, "1 h": 3600, "8 h": 28800, "1 d": 86400 };
const MOST_ADDED = 12, MOST_HINTS = 30;

const titled = (label, title, onclick) => button(label, onclick, { title, "aria-label": title });
const pressed = (node, isPressed) => watch(node, () => node.setAttribute("aria-pressed", isPressed()));

export function timeBar(...more) {
  const spans = Object.entries(SPANS).map(([label, span]) =>
    pressed(titled(label, `Show ${label}`, () => changeView({ span })), () => timeline.span === span));
  const pan = (share) => () => changeView({ end: visible()[1] + share * timeline.span });
  const moves = [
    titled("‹", "Earlier", pan(-0.5)), titled("−", "Zoom out", () => zoom(2)), titled("+", "Zoom in", () => zoom(0.5)), titled("›", "Later", pan(0.5)),
    pressed(titled("Live", "Follow the present", () => changeView({ end: null })), () => timeline.end === null),
  ];
  const picker = el("input", { type: "datetime-local", "aria-label": "End of the trends", title: "End of the trends", hidden: !link.layout.history });
  picker.onchange = () => fromPicker(picker.value) > 0 && changeView({ end: fromPicker(picker.value) });
  const download = el("a.button", { hidden: !link.layout.history, title: "The visible range as CSV" }, "Export");
  const bar = el("div.toolbar.times", {}, el("div.group", {}, ...spans), el("div.group", {}, ...moves), picker, ...more, download);
  return watch(bar, () => {
    download.href = `/api/history.csv?${selection()}`;
    const end = toPicker(visible()[1]);
    if (document.activeElement !== picker && picker.value !== end) picker.value = end;
  });
}

// A field that adds a trend, and the place where they stand. The list is kept under `key`.
export function addedTrends(key, initial = []) {
  const loops = new Map(allLoops().map((loop) => [loop.title, loop]));
  const exists = (name) => loops.has(name) || (pointOf(name) && pointOf(name).kind !== "choice");
  const stored = recall(`trends ${key}`);
  let names = Array.isArray(stored) ? stored : initial;
  const [refusal, attempt] = refusalBox();
  const [list, hints] = [el("div"), el("datalist", { id: "paths" })];

  function build(name) {
    const node = loops.has(name) ? loopTrend(loops.get(name), remove) : pathTrend(name, remove);
    function remove() {
      remember(`trends ${key}`, (names = names.filter((other) => other !== name)));
      node.remove();
    }
    return node;
  }

  function add(name) {
    if (!exists(name)) throw new Error(`"${name}" is no path with a number`);
    if (names.filter(exists).length >= MOST_ADDED) throw new Error(`at most ${MOST_ADDED} trends can be added`);
    input.value = "";
    if (names.includes(name)) return;
    remember(`trends ${key}`, (names = [...names, name]));
    list.append(build(name));
    list.lastChild.scrollIntoView({ block: "nearest" });
    runWatchers();
  }

  function hint() {
    const found = Object.keys(link.layout.points).filter((path) => path.includes(input.value) && exists(path));
    fill(hints, ...found.sort((a, b) => a.length - b.length).slice(0, MOST_HINTS).map((value) => el("option", { value })));
  }

  const input = el("input", { placeholder: "Add a path", list: "paths", "aria-label": "Add a path to the trends", oninput: hint, onfocus: hint });
  input.onchange = () => attempt(() => input.value.trim() && add(input.value.trim()));
  list.append(...names.filter(exists).map(build));
  return { adder: el("span.adder", {}, input, hints), refusal, list };
}

export function eventList() {
  const row = (event) => el("li", { title: event.who }, el("time", {}, when(event.time)), el("span", {}, describe(event)));
  return liveContent(el("ul.events"), () => timeline.events.slice(-8).reverse(), (events) =>
    events.length ? events.map(row) : [el("li.note", {}, "None in the visible range.")]);
}
