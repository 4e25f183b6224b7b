// Builds the page from the controller's layout, and keeps it up to date.

import { faceplate } from "./faceplate.js";
import { connect, link } from "./link.js";
import { alarmRows, panels } from "./panels.js";
import { buildTrends, eventList } from "./trends.js";
import { clockTime, forgetWatchers, runWatchers, setText } from "./widgets.js";

const byId = (id) => document.getElementById(id);

function rebuild() {
  const { name, description, emulated, user, blocks } = link.layout;
  forgetWatchers();
  document.title = `${name} · softloop`;
  setText(byId("name"), name);
  setText(byId("description"), description);
  setText(byId("user"), user.name === "anonymous" ? "" : `${user.name} (${user.role})`);
  byId("emulated").hidden = !emulated;
  byId("alarms").replaceChildren(...alarmRows());
  const loops = Object.entries(blocks).filter(([, block]) => block.pv);
  byId("faceplates").replaceChildren(...loops.map(([loop, block]) => faceplate(loop, block)));
  byId("panels").replaceChildren(...panels(eventList));
  buildTrends(byId("trends"));
}

function update() {
  const since = link.time ? ` No values since ${clockTime(link.time)}.` : "";
  document.body.classList.toggle("lost", !link.live);
  byId("lost").hidden = link.live;
  setText(byId("lost"), link.live ? "" : `${link.problem}${since} Trying again…`);
  setText(byId("clock"), link.live ? `Live ${clockTime(link.time)}` : "Not live");
  runWatchers();
}

connect(rebuild, update);
