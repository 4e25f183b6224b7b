// The alarms' own view: those that stand, those that are shelved, and the journal.

import { acknowledgeAll, alarmList, badge, leftOut, shelved, unshelved } from "./alarms.js";
import { card, choice, el, fill, liveText, refusalBox, setText, tableRow, watch } from "./dom.js";
import { capital, fromPicker, when } from "./format.js";
import { link, request } from "./link.js";

const PRIORITIES = { "": "Any priority", high: "High and critical", critical: "Critical" };
const KINDS = { "": "All events", came: "Came", ended: "Ended", acknowledged: "Acknowledged", "shelved,unshelved": "Shelving", chattering: "Chattering" };
const RENEW_MS = 3000;

export function alarmView() {
  const [refusal, attempt] = refusalBox();
  const shelf = card("Shelved", alarmList(shelved, true));
  return [
    el(
      "section.card", { "aria-label": "Standing alarms" },
      el("div.spread", {}, el("h2", {}, "Alarms"), acknowledgeAll(attempt, 1), refusal),
      alarmList(unshelved, true),
      liveText("p.note", () => (unshelved().length ? leftOut(unshelved()) : "None is active or waits to be acknowledged.")),
    ),
    watch(shelf, () => (shelf.hidden = !shelved().length)),
    journal(),
  ];
}

function journal() {
  const [refusal, attempt] = refusalBox();
  const picker = (label) => el("input", { type: "datetime-local", "aria-label": label });
  const filters = {
    text: el("input", { type: "search", placeholder: "Path, message or user", "aria-label": "Filter the journal" }),
    priority: choice(PRIORITIES, { "aria-label": "Priority" }),
    kind: choice(KINDS, { "aria-label": "Kind of event" }),
    start: picker("From"),
    end: picker("Until"),
  };
  const [body, note, download] = [el("tbody"), el("p.note"), el("a.button", { title: "All that the filter finds, as CSV" }, "Export")];
  let askedAt = -Infinity, number = 0, shown, timer, loadedFor;

  function query() {
    const given = Object.entries(filters).filter(([, input]) => input.value);
    return new URLSearchParams(given.map(([key, input]) => [key, input.type === "datetime-local" ? fromPicker(input.value) : input.value]));
  }

  async function load() {
    askedAt = Infinity; // until the answer is here
    const mine = ++number, alarms = JSON.stringify(link.alarms);
    try {
      const answer = await request("GET", `/api/alarms/journal?${query()}`);
      loadedFor = alarms;
      if (mine !== number || shown === (shown = JSON.stringify(answer))) return;
      fill(body, ...answer.events.map(({ time, priority, kind, path, message, who }) =>
        tableRow("td", [when(time), priority && badge(priority), capital(kind), path, message, who])));
      setText(note, answer.left_out ? `${answer.left_out} older events are left out: narrow the filter, or export.` : answer.events.length ? "" : "No events.");
    } finally {
      askedAt = performance.now();
    }
  }

  function filter() {
    download.href = `/api/alarms/journal.csv?${query()}`;
    clearTimeout(timer);
    timer = setTimeout(() => attempt(load), 150);
  }

  filter();
  const { text, priority, kind, start, end } = filters;
  const bar = el("div.toolbar.filters", { oninput: filter }, text, priority, kind, el("label", {}, "From", start), el("label", {}, "Until", end), download);
  const table = el("table.list.journal", {}, el("thead", {}, tableRow("th", ["Time", "Priority", "Event", "Alarm", "Message", "By"])), body);
  return watch(card("Journal", bar, refusal, el("div.scrolls", {}, table), note), () => {
    // Each request reads the whole journal, which changes only when the list does.
    const isDue = number && link.connected && performance.now() - askedAt > RENEW_MS;
    if (isDue && loadedFor !== JSON.stringify(link.alarms)) attempt(load);
  });
}
