// Questions about the file's wiring. A part is an input, a block or an output.

import { blockOf, link, ownerOf } from "./link.js";

let index = {};

function grouped(items, keyOf) {
  const groups = new Map();
  for (const item of items) groups.get(keyOf(item))?.push(item) ?? groups.set(keyOf(item), [item]);
  return groups;
}

function indexed() {
  if (index.layout !== link.layout) {
    const { wires } = link.wiring;
    index = {
      layout: link.layout,
      from: grouped(wires, (wire) => ownerOf(wire.source)),
      into: grouped(wires, (wire) => wire.consumer),
      paths: grouped(Object.keys(link.layout.points), ownerOf),
    };
  }
  return index;
}

export const wiresFrom = (name) => indexed().from.get(name) ?? [];
export const wiresInto = (name) => indexed().into.get(name) ?? [];
export const pathsOf = (name) => indexed().paths.get(name) ?? [];
export const sourceOf = (name, key) => wiresInto(name).find((wire) => wire.key === key)?.source;
export const isOutput = (name) => Object.hasOwn(link.wiring.safe, name);

// The wires through which a part acts, and those of the parts that they lead to, nearest first.
export function downstream(name) {
  const parts = new Set([name]), wires = [];
  for (const part of parts) {
    for (const wire of wiresFrom(part).filter(({ driven }) => driven)) {
      wires.push(wire);
      parts.add(wire.consumer);
    }
  }
  return wires;
}

// The parts that are wired to this one in any way, nearest first.
export function connected(name) {
  const parts = new Set([name]);
  for (const part of parts) {
    for (const wire of wiresFrom(part)) parts.add(wire.consumer);
    for (const wire of wiresInto(part)) parts.add(ownerOf(wire.source));
  }
  return [...parts];
}

// The names of a path's signal: a loop's `pv` is also the input behind it, and the other way round.
function namesOf(path) {
  const signal = path.endsWith(".pv") ? (sourceOf(ownerOf(path), "pv") ?? path) : path.replace(/\.output$/, "");
  const readers = wiresFrom(ownerOf(signal)).filter((wire) => wire.source === signal && wire.key === "pv");
  return [signal, ...readers.map((wire) => `${wire.consumer}.pv`)];
}

export const alarmBlocksOn = (path) =>
  namesOf(path).flatMap((signal) =>
    wiresFrom(ownerOf(signal))
      .filter((wire) => wire.source === signal && wire.key === "input" && blockOf(wire.consumer)?.type === "alarm")
      .map((wire) => wire.consumer));

// The limits of these alarm blocks as they are now, each as { value, label, isActive }.
export function alarmLimits(blocks) {
  return blocks.flatMap((name) => {
    const now = (key) => link.values[`${name}.${key}`];
    const centre = link.values[sourceOf(name, "setpoint") ?? `${name}.setpoint`] ?? NaN;
    const limits = [["high", now("high")], ["low", now("low")], ...[1, -1].map((sign) => ["deviation", centre + sign * now("deviation")])];
    return limits.filter(([, value]) => Number.isFinite(value)).map(([label, value]) => ({ value, label, isActive: now("condition") === label }));
  });
}
