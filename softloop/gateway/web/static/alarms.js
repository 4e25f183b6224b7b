// The list of alarms, as the banner above every view and in full.

import { address, linkTo } from "./address.js";
import { arrange, button, choice, el, refusalBox, runWatchers, setData, setText, watch } from "./dom.js";
import { capital, when } from "./format.js";
import { blockOf, hasRole, link, ownerOf, pointOf, request } from "./link.js";
import { wiresFrom } from "./wiring.js";

const SHELF_TIMES = { "": "Shelve…", "15min": "for 15 min", "1h": "for 1 h", "8h": "for 8 h", "24h": "for 24 h" };
const BANNER_ROWS = 3, MOST_ROWS = 500;

export const unshelved = () => link.alarms.filter((alarm) => !alarm.shelved_until);
export const shelved = () => link.alarms.filter((alarm) => alarm.shelved_until);
export const badge = (priority) => el("span.priority", { "data-level": priority }, capital(priority));

async function act(route, body = {}) {
  await request("POST", `/api/alarms/${route}`, body);
}

function stateOf({ active, acknowledged, shelved_until: until, chattering, count }) {
  const words = [
    active ? "Active" : "Ended",
    active && acknowledged && "acknowledged",
    chattering && `chattering, ${count} times`,
    until && `shelved until ${when(until)}`,
    !link.connected && "as last heard",
  ];
  return words.filter(Boolean).join(", ");
}

function alarmRow(path, mayShelve) {
  const [refusal, attempt] = refusalBox();
  const order = (action, body) => attempt(() => act(`${encodeURIComponent(path)}/${action}`, body));
  const acknowledge = button("Acknowledge", () => order("acknowledge"));
  const unshelve = button("Unshelve", () => order("unshelve"));
  // Arrow keys change a closed list's value, so the choice needs its own confirmation.
  const time = choice(SHELF_TIMES, { "aria-label": `Time to shelve ${path}`, onchange: runWatchers });
  const shelve = button("Shelve", () => order("shelve", { duration: time.value }));
  const [priority, since, message, state] = [badge(""), el("time"), el("span.message"), el("span.state")];
  const name = path.replace(/\.alarm$/, "");
  const owner = ownerOf(path), loop = wiresFrom(owner).find((wire) => wire.key === "pv")?.consumer;
  const source = el("strong", {}, pointOf(owner) ? linkTo(blockOf(owner) ? owner : (loop ?? owner), name) : name);
  const node = el("li", { "data-alarm": path }, priority, since, el("span.text", {}, source, " ", message), state, el("span.actions", {}, acknowledge, time, shelve, unshelve), refusal);

  function show(alarm) {
    setData(node, "worst", alarm.priority);
    node.classList.toggle("active", alarm.active && !alarm.shelved_until);
    node.classList.toggle("new", !alarm.acknowledged && !alarm.shelved_until);
    setData(priority, "level", alarm.priority);
    setText(priority, capital(alarm.priority));
    setText(since, alarm.since ? when(alarm.since) : "");
    setText(message, alarm.message);
    setText(state, stateOf(alarm));
    acknowledge.hidden = alarm.acknowledged;
    unshelve.hidden = !alarm.shelved_until;
    time.hidden = !mayShelve || !unshelve.hidden;
    shelve.hidden = time.hidden || !time.value;
    for (const control of [acknowledge, time, shelve, unshelve]) control.disabled = !hasRole("operator");
  }

  return { node, show };
}

// Rows stay while their alarms change, so that a click or the focus is not lost.
export function alarmList(alarms, mayShelve, most = MOST_ROWS) {
  let rows = new Map();
  return watch(el("ul.alarms"), (list) => {
    const listed = alarms().slice(0, most);
    rows = new Map(listed.map(({ path }) => [path, rows.get(path) ?? alarmRow(path, mayShelve)]));
    for (const alarm of listed) rows.get(alarm.path).show(alarm);
    arrange(list, [...rows.values()].map((row) => row.node));
  });
}

// It names the alarms that the page has heard of, so one that comes meanwhile stays new.
export function acknowledgeAll(attempt, least) {
  const waiting = () => unshelved().filter((alarm) => !alarm.acknowledged).map((alarm) => alarm.path);
  const node = button("", () => attempt(async () => {
    for (const paths = waiting(); paths.length; ) await act("acknowledge", { paths: paths.splice(0, 200) });
  }));
  return watch(node, () => {
    setText(node, waiting().length > 1 ? `Acknowledge all ${waiting().length}` : "Acknowledge all");
    node.hidden = waiting().length < least;
    node.disabled = !hasRole("operator");
  });
}

// What nobody has acknowledged comes first, or a few standing alarms would hide each new one.
export function banner() {
  const [refusal, attempt] = refusalBox();
  const newFirst = () => unshelved().sort((a, b) => a.acknowledged - b.acknowledged);
  const all = el("a", { href: address("alarms") });
  const footer = watch(el("div.rest", {}, all, acknowledgeAll(attempt, 2), refusal), (node) => {
    node.hidden = unshelved().length < 2;
    setText(all, `See all ${unshelved().length} alarms`);
  });
  return [alarmList(newFirst, false, BANNER_ROWS), footer];
}

export const leftOut = (alarms) => (alarms.length > MOST_ROWS ? `These are the first ${MOST_ROWS} of ${alarms.length}.` : "");
