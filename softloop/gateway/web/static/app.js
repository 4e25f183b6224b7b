// Shows the view that the address names (overview, faceplate and trend, wiring, alarms), and keeps it live.

import { address, here } from "./address.js";
import { alarmView } from "./alarm_view.js";
import { banner, unshelved } from "./alarms.js";
import "./block_panels.js";
import { allLoops } from "./block_types.js";
import { diagramView } from "./diagram.js";
import { fill, runWatchers, setData, setText } from "./dom.js";
import { clockTime } from "./format.js";
import { connect, link } from "./link.js";
import { overview } from "./overview.js";
import { worst } from "./status.js";
import { follow, timeline } from "./timeline.js";
import { blockView, signalView, trendView, wholeFile } from "./views.js";

const MOST_FACEPLATES = 4; // with more loops than this, the first view is the table

const byId = (id) => document.getElementById(id);
const [main, search] = [byId("view"), byId("find")];
const table = () => [overview(() => search.value)];

const VIEWS = {
  "": () => (allLoops().length > MOST_FACEPLATES ? table() : wholeFile()),
  loops: table,
  loop: blockView,
  block: blockView,
  trends: trendView,
  wiring: diagramView,
  signals: signalView,
  alarms: alarmView,
};

let shownAddress;

function show() {
  if (!link.layout) return;
  const [first = "", ...words] = here(), view = Object.hasOwn(VIEWS, first) ? first : "";
  if (view !== "loops") search.value = "";
  shownAddress = location.hash;
  fill(main, ...VIEWS[view](...words));
  byId("alarms").hidden = view === "alarms";
  const section = address({ loops: "", loop: "", block: "signals" }[view] ?? view);
  for (const tab of byId("views").children) tab.setAttribute("aria-current", tab.hash === section && "page");
  runWatchers();
}

// From one tool of a block to another, the page stays where it is.
function navigate() {
  if (location.hash === shownAddress) return;
  const subject = (hash) => hash?.split("/").slice(0, 3).join("/");
  const [isSameSubject, top] = [subject(location.hash) === subject(shownAddress), scrollY];
  show();
  scrollTo(0, isSameSubject ? top : 0);
  const tab = (isSameSubject || here()[2]) && main.querySelector('.tabs [aria-current="page"]');
  if (tab) tab.focus();
  else if (document.activeElement !== search) main.focus({ preventScroll: true });
}

function rebuild() {
  const { name, description, emulated, user } = link.layout;
  setText(byId("name"), name);
  setText(byId("description"), description);
  setText(byId("user"), user.name === "anonymous" ? "" : `${user.name} (${user.role})`);
  byId("emulated").hidden = !emulated;
  if (shownAddress === undefined && "system.speed" in link.values) timeline.span = 3600;
  fill(byId("alarms"), ...banner());
  show();
}

function update() {
  const since = link.time ? ` No values since ${clockTime(link.time)}.` : "";
  document.body.classList.toggle("lost", !link.live);
  byId("lost").hidden = link.live;
  setText(byId("lost"), link.live ? "" : `${link.problem}${since} Trying again…`);
  setText(byId("clock"), link.live ? `Live ${clockTime(link.time)}` : "Not live");
  if (!link.layout) return;
  const speed = link.values["system.speed"];
  if (speed) setText(byId("emulated"), `Emulated plant × ${Number(speed.toPrecision(2))}`);
  const alarms = unshelved(), waiting = alarms.filter((alarm) => !alarm.acknowledged).length;
  setText(byId("count"), alarms.length ? String(alarms.length) : "");
  setData(byId("count"), "level", worst(alarms.map(({ priority }) => ({ level: priority }))));
  const title = [waiting && `(${waiting})`, here()[1], link.layout.name, "· softloop"].filter(Boolean).join(" ");
  if (document.title !== title) document.title = title;
  runWatchers();
  follow();
}

search.oninput = () => {
  if (here()[0] === "loops") return runWatchers();
  location.hash = address("loops");
  navigate();
};
search.onkeydown = ({ key }) => {
  const first = key === "Enter" && main.querySelector(".overview tbody a");
  if (!first) return;
  search.blur();
  first.click();
};
addEventListener("keydown", (event) => {
  if (event.key !== "/" || event.target.matches("input, select")) return;
  event.preventDefault();
  search.focus();
});
addEventListener("hashchange", navigate);
connect(rebuild, update);
