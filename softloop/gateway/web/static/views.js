// The views that are put together from panels and trends. Each returns the children of <main>.

import { address, addressOf } from "./address.js";
import { allLoops, typeOf } from "./block_types.js";
import { diagram } from "./diagram.js";
import { card, el, fill, runWatchers } from "./dom.js";
import { blockOf, link, pointOf } from "./link.js";
import { panels } from "./panels.js";
import { loopTrend, pathTrend } from "./trend.js";
import { addedTrends, eventList, timeBar } from "./trend_tools.js";
import { wiresFrom } from "./wiring.js";

const FIRST_TRENDS = 4;

const trendsOf = (name) => {
  const loops = typeOf(name).loops(name);
  return loops.length ? loops.map((loop) => loopTrend(loop)) : [pointOf(name) && pathTrend(name)];
};
const events = () => link.layout.history && card("Changes and alarms", eventList());

// What the trends of the loops leave out.
function unseen() {
  const { inputs, outputs } = link.layout;
  return [...inputs.filter((name) => !wiresFrom(name).some((wire) => wire.key.split(".").at(-1) === "pv")), ...(allLoops().length ? [] : outputs)];
}

// A small file on one page: each loop's faceplate beside its trend, and all else below.
export function wholeFile() {
  const { adder, refusal, list } = addedTrends("overview", unseen().slice(0, FIRST_TRENDS));
  const names = [...new Set(allLoops().map((loop) => loop.name))];
  return [
    timeBar(adder), refusal,
    ...names.map((name) => el("div.pair", {}, typeOf(name).panel(name), el("section.card.trends", { "aria-label": `Trend of ${name}` }, ...trendsOf(name)))),
    el("section.card.added", { "aria-label": "Added trends" }, list),
    el("div.panels", {}, ...panels(), events()),
  ];
}

export function blockView(name, toolKey) {
  if (!blockOf(name)) return [card("Not found", el("p", {}, `The file has no block named "${name}". `, el("a", { href: address() }, "To the overview")))];
  const { adder, refusal, list } = addedTrends(`block ${name}`);
  const tools = { "": { title: "Wiring", build: diagram }, ...typeOf(name).tools(name) };
  if (link.layout.history) tools.events = { title: "Changes", build: eventList };
  const chosen = Object.hasOwn(tools, toolKey) ? toolKey : "";
  const tabs = Object.entries(tools).map(([key, { title }]) => el("a", { href: addressOf(name, key), "aria-current": key === chosen && "page" }, title));
  return [
    el(
      "div.pair.own", {}, typeOf(name).panel(name),
      el("section.card.trends", { "aria-label": "Trends" }, timeBar(adder), refusal, ...trendsOf(name), list),
    ),
    el("section.card", { id: "tools" }, el("nav.tabs", { "aria-label": `Tools for ${name}` }, ...tabs), tools[chosen].build(name)),
  ];
}

export function trendView() {
  const { adder, refusal, list } = addedTrends("chosen", [...allLoops().map((loop) => loop.title), ...unseen()].slice(0, FIRST_TRENDS));
  return [el("section.card", { "aria-label": "Trends" }, timeBar(adder), refusal, list), events()];
}

export function signalView(text = "") {
  const list = el("div.panels", {}, ...panels(text));
  const search = el("input.search", { type: "search", value: text, placeholder: "Find a signal, block or plant", "aria-label": "Find a signal" });
  search.oninput = () => {
    history.replaceState(null, "", address("signals", search.value));
    fill(list, ...panels(search.value.trim()));
    runWatchers();
  };
  return [search, list];
}
