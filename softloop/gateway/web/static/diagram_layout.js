// Places boxes in columns, with signals flowing to the right and no wire passing through a box.

export const BOX = { width: 148, head: 42, port: 36 };
export const GAP = 150;
const APART = 16, LANE = 10, MARGIN = 12;

// Each part's column. A wire that closes a ring is left out of the reckoning.
function columnsOf(names, wires) {
  const columns = new Map(), open = new Set();
  function place(name) {
    if (columns.has(name) || open.has(name)) return columns.get(name) ?? -1;
    open.add(name);
    columns.set(name, Math.max(-1, ...wires.filter((wire) => wire.to === name).map((wire) => place(wire.from))) + 1);
    return columns.get(name);
  }
  names.forEach(place);
  // A source moves up to its nearest consumer, which keeps the wires short.
  for (const name of [...names].sort((a, b) => columns.get(b) - columns.get(a))) {
    const ahead = wires.filter((wire) => wire.from === name).map((wire) => columns.get(wire.to)).filter((column) => column > columns.get(name));
    if (ahead.length) columns.set(name, Math.min(...ahead) - 1);
  }
  return columns;
}

// Wires are { from, to }. Returns the boxes by name, each wire's points, and the size of it all.
export function layOut(names, wires) {
  const columns = columnsOf(names, wires);
  const boxes = new Map(names.map((name) => {
    const ports = wires.filter((wire) => wire.to === name);
    const height = BOX.head + (ports.length && BOX.port * ports.length - 12);
    return [name, { column: columns.get(name), ports, height, exit: ports.length ? BOX.head + 8 : height / 2, targets: [] }];
  }));
  const routes = wires.map((wire) => {
    const [from, to] = [boxes.get(wire.from), boxes.get(wire.to)];
    const entry = BOX.head + 8 + BOX.port * to.ports.indexOf(wire);
    const lanes = Array.from({ length: Math.max(to.column - from.column - 1, 0) }, (_, index) =>
      ({ column: from.column + 1 + index, height: LANE, exit: LANE / 2, targets: [] }));
    const stops = [from, ...lanes];
    if (to.column > from.column) stops.forEach((stop, index) => stop.targets.push(lanes[index] ? [lanes[index], LANE / 2] : [to, entry]));
    return { from, to, lanes, entry };
  });

  const all = [...boxes.values(), ...routes.flatMap((route) => route.lanes)];
  const last = Math.max(...all.map((item) => item.column));
  for (let column = last; column >= 0; column--) stack(all.filter((item) => item.column === column));
  const top = Math.min(...all.map((item) => item.y)) - MARGIN;
  for (const item of all) Object.assign(item, { x: MARGIN + item.column * (BOX.width + GAP), y: item.y - top });

  const paths = routes.map(({ from, to, lanes, entry }) => [
    ...[from, ...lanes].map((stop) => [stop.x + BOX.width, stop.y + stop.exit]), [to.x, to.y + entry],
  ]);
  const height = Math.max(...all.map((item) => item.y + item.height)) + MARGIN;
  return { boxes, paths, height, width: 2 * MARGIN + BOX.width + last * (BOX.width + GAP) };
}

// Each item of a column wants to be level with what it feeds; those that feed nothing come last.
function stack(items) {
  const mean = (numbers) => numbers.reduce((sum, number) => sum + number, 0) / numbers.length;
  const feeding = items.filter((item) => item.targets.length);
  for (const item of feeding) item.level = mean(item.targets.map(([target, offset]) => target.y + offset));
  feeding.sort((a, b) => a.level - b.level);
  let free = -Infinity;
  for (const item of feeding) {
    item.y = Math.max(item.level - item.exit, free);
    free = item.y + item.height + APART;
  }
  const shift = feeding.length ? mean(feeding.map((item) => item.y + item.exit - item.level)) : 0;
  for (const item of feeding) item.y -= shift;
  free = feeding.length ? free - shift : 0;
  for (const item of items.filter((other) => !other.targets.length)) {
    item.y = free;
    free += item.height + APART;
  }
}
