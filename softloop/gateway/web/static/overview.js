// A row for each loop, the abnormal first.

import { addressOf } from "./address.js";
import { bar } from "./bar.js";
import { allLoops } from "./block_types.js";
import { arrange, el, liveContent, liveText, setData, setText, watch } from "./dom.js";
import { valueOf } from "./fields.js";
import { capital } from "./format.js";
import { link, pointOf } from "./link.js";
import { LEVELS, flag, statusOf, worst } from "./status.js";
import { wiresInto } from "./wiring.js";

const MOST_ROWS = 300;
const STEADY_MS = 1500; // rows do not change places under a moving pointer
const HEADINGS = ["Loop", "Measurement", "", "Setpoint", "Output", "", "Mode", "State"];

const rank = (entry) => Math.max(LEVELS.indexOf(worst(entry.conditions)) - 1, 0); // a note is not abnormal

// `query` gives the words to look for.
export function overview(query) {
  const entries = allLoops().map((loop) => {
    const sources = wiresInto(loop.name).map((wire) => wire.source);
    const words = [loop.title, pointOf(loop.name)?.description, ...sources].join(" ").toLowerCase();
    return { loop, words, status: statusOf(loop.name), conditions: [] };
  });
  const [body, summary] = [el("tbody"), el("p.note", { role: "status" })];
  let pointedAt = -Infinity, asked;
  body.onpointermove = () => (pointedAt = performance.now());

  function update() {
    const text = query().trim().toLowerCase(), words = text.split(/\s+/);
    for (const entry of entries) entry.conditions = entry.status();
    if (text === asked && performance.now() - pointedAt < STEADY_MS) return;
    asked = text;
    const said = (entry) => `${entry.words} ${entry.conditions.map((condition) => condition.text).join(" ").toLowerCase()}`;
    const isNamed = (entry) => entry.loop.title.toLowerCase() === text;
    const found = entries.filter((entry) => !text || words.every((word) => said(entry).includes(word)));
    found.sort((a, b) => isNamed(b) - isNamed(a) || rank(b) - rank(a));
    arrange(body, found.slice(0, MOST_ROWS).map((entry) => (entry.row?.isConnected ? entry.row : (entry.row = row(entry)))));
    const counts = [
      `${text ? `${found.length} of ` : ""}${entries.length} ${entries.length === 1 ? "loop" : "loops"}`,
      link.live && `${found.filter(rank).length || "none"} abnormal`,
      found.length > MOST_ROWS && `the first ${MOST_ROWS} are listed: search for the others`,
    ];
    setText(summary, counts.filter(Boolean).join(" · "));
  }

  const head = el("thead", {}, el("tr", {}, ...HEADINGS.map((text) => el("th", {}, text))));
  const title = el("div.spread", {}, el("h2", {}, "Loops"), summary);
  return watch(el("section.card", { "aria-label": "Overview" }, title, el("table.overview", {}, head, body)), update);
}

function row(entry) {
  const { name, title, pv, setpoint, output, mode } = entry.loop;
  const number = (path) => el("td.number", {}, path && valueOf(path), el("span.unit", {}, pointOf(path)?.unit));
  const anchor = el("a", { href: addressOf(name) }, title);
  const node = el(
    "tr", { "data-loop": title, onclick: ({ target }) => target === anchor || anchor.click() },
    el("th", { scope: "row" }, anchor, el("span.note", {}, pointOf(name)?.description)),
    number(pv), el("td", {}, bar(pv, setpoint)), number(setpoint), number(output), el("td", {}, bar(output)),
    liveText("td", () => capital(link.values[mode] ?? "")),
    el("td", {}, liveContent(el("div.flags"), () => entry.conditions, (conditions) => conditions.map(flag))),
  );
  return watch(node, () => setData(node, "worst", worst(entry.conditions)));
}
