// The file's wiring as a live diagram, with the value, quality and limit on each wire.

import { address, addressOf } from "./address.js";
import { typeOf } from "./block_types.js";
import { BOX, GAP, layOut } from "./diagram_layout.js";
import { el, fill, runWatchers, setData, setText, svg, watch } from "./dom.js";
import { shown } from "./fields.js";
import { withUnit } from "./format.js";
import { blockOf, link, ownerOf, pointOf } from "./link.js";
import { worst } from "./status.js";
import { connected, isOutput, wiresInto } from "./wiring.js";

const MOST_PARTS = 60, MOST_GROUPS = 12;
const BEND = 56; // of each gap; the rest is straight, for the labels
const LIMITS = { high: "▲ limited", low: "▼ limited", held: "held", "not in use": "not in use" };

const cut = (text, length) => (text.length > length ? `${text.slice(0, length - 1)}…` : text);
const liveLabel = (attributes, text) => watch(svg("text", attributes), (node) => setText(node, text()));

// All that is wired to one part.
export function diagram(focus, isMarked = true) {
  const group = connected(focus), names = group.slice(0, MOST_PARTS);
  const wires = names.flatMap(wiresInto).map((wire) => ({ ...wire, from: ownerOf(wire.source), to: wire.consumer })).filter((wire) => names.includes(wire.from));
  const { boxes, paths, width, height } = layOut(names, wires);
  const picture = svg(
    "svg", { viewBox: `0 0 ${width} ${height}`, role: "group", "aria-label": `The wiring around ${focus}` },
    ...wires.map((wire, index) => drawWire(wire, paths[index])),
    ...names.map((name) => drawBox(name, boxes.get(name), isMarked && name === focus)),
  );
  Object.assign(picture.style, { maxWidth: `${width}px`, minWidth: `${0.75 * width}px` });
  const rest = group.length > names.length && el("p.note", {}, `These are the ${names.length} nearest of ${group.length} parts. Open a block to see its neighbours.`);
  return el("div.diagram", {}, picture, rest);
}

function drawBox(name, { x, y, height, ports }, isFocus) {
  const kind = blockOf(name)?.type ?? (isOutput(name) ? "output" : "input");
  const type = typeOf(name);
  const detail = () => [isOutput(name) ? amount(name) : kind, type.state(name)].filter(Boolean).join(" · ");
  const node = svg(
    "a", { href: addressOf(name), class: isFocus ? "part focus" : "part", "data-part": name, transform: `translate(${x} ${y})` },
    svg("title", {}, [name, pointOf(name)?.description].filter(Boolean).join(": ")),
    svg("rect", { width: BOX.width, height, rx: blockOf(name) ? 3 : 14 }),
    svg("text", { x: 12, y: 18, class: "name" }, cut(name, 16)),
    liveLabel({ x: 12, y: 33 }, () => cut(detail(), 22)),
    ...ports.map(({ key }, index) => svg("text", { x: 12, y: BOX.head + 12 + BOX.port * index, class: "port" }, cut(portName(key), 20))),
  );
  return watch(node, () => {
    const isAlarmed = link.alarms.some((alarm) => alarm.active && !alarm.shelved_until && ownerOf(alarm.path) === name);
    setData(node, "worst", isAlarmed ? "warning" : worst(link.live ? type.conditions(name) : []));
  });
}

const portName = (key) => key.replace(/^inputs\.(\d+)$/, (_, index) => `input ${Number(index) + 1}`).replaceAll(".", " ");

function amount(path) {
  const { text, word, isBad } = shown(path);
  return word ? withUnit(link.standing[path], path) : isBad || !link.live ? text : withUnit(link.values[path], path);
}

function drawWire(wire, points) {
  const [x, y] = points.at(-1);
  const steps = points.slice(1).map(([toX, toY], index) => {
    const [fromX, fromY] = points[index];
    if (toX < fromX) return `h12 V${Math.max(fromY, toY) + 26} H${toX - GAP / 6} V${toY} H${toX}`;
    return `C${fromX + BEND / 2} ${fromY} ${fromX + BEND / 2} ${toY} ${fromX + BEND} ${toY} H${toX}`;
  });
  const leg = wire.source.slice(wire.from.length + 1);
  const remark = svg("text", { x: x - 12, y: y + 12, class: "remark" });
  const node = svg(
    "g", { class: "wire", "data-wire": `${wire.source} ${wire.consumer}` },
    svg("path", { d: `M${points[0].join(" ")} ${steps.join(" ")}` }),
    svg("path", { d: `M${x} ${y} l-8 -4 v8 z`, class: "arrow" }),
    liveLabel({ x: x - 12, y: y - 4 }, () => `${cut(leg, 9)} ${amount(wire.source)}`.trim()),
    remark,
  );
  return watch(node, () => {
    const obstacle = link.live && wire.driven && typeOf(wire.consumer).obstacle(wire);
    const limit = wire.driven && LIMITS[link.values[`${wire.from}.limit`]];
    setText(remark, obstacle?.brief ?? (limit || ""));
    setData(node, "flow", link.values[wire.source] === null ? "bad" : obstacle ? "idle" : limit ? "limited" : "");
  });
}

// The whole file, as one diagram for each group of parts that are wired together.
export function diagramView(text = "") {
  const { inputs, blocks, outputs } = link.layout;
  const seen = new Set(), groups = [];
  for (const name of [...Object.keys(blocks), ...outputs, ...inputs]) {
    if (seen.has(name)) continue;
    groups.push(connected(name));
    groups.at(-1).forEach((part) => seen.add(part));
  }
  const list = el("section.card", { "aria-label": "Wiring" });
  const search = el("input.search", { type: "search", value: text, placeholder: "Find a signal or block", "aria-label": "Find in the wiring" });

  function show() {
    const wanted = search.value.trim().toLowerCase();
    const found = groups.map((group) => group.find((name) => name.toLowerCase().includes(wanted))).filter(Boolean);
    const rest = found.length > MOST_GROUPS ? `These are the first ${MOST_GROUPS} of ${found.length} groups: search for the others.` : found.length ? "" : "Nothing has such a name.";
    fill(list, el("p.note", {}, rest), ...found.slice(0, MOST_GROUPS).map((name) => diagram(name, Boolean(wanted))));
  }

  search.oninput = () => {
    history.replaceState(null, "", address("wiring", search.value));
    show();
    runWatchers();
  };
  show();
  return [search, list];
}
