// Making elements and keeping them up to date. Text only ever becomes text nodes.

let watchers = [];

// Calls update() with every change of the values while the node is in the page, and then leave().
export const watch = (node, update, leave) => (watchers.push({ node, update, leave }), node);

export function runWatchers() {
  const gone = watchers.filter(({ node }) => !node.isConnected);
  if (gone.length) watchers = watchers.filter(({ node }) => node.isConnected);
  for (const { leave } of gone) leave?.();
  for (const { node, update } of watchers) update(node);
}

// As in el("button.primary", { onclick }, "Set"). Children that are false or null are left out.
export function el(tag, properties = {}, ...children) {
  const [name, ...classes] = tag.split(".");
  const node = document.createElement(name);
  if (classes.length) node.classList.add(...classes);
  for (const [key, value] of Object.entries(properties)) {
    if (key.includes("-") || key === "list") node.setAttribute(key, value);
    else node[key] = value;
  }
  node.append(...children.filter(Boolean));
  return node;
}

export function svg(tag, attributes = {}, ...children) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [key, value] of Object.entries(attributes)) node.setAttribute(key, value);
  node.append(...children.filter(Boolean));
  return node;
}

export function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

export function setData(node, key, value) {
  if (node.dataset[key] !== value) node.dataset[key] = value;
}

export const fill = (node, ...children) => node.replaceChildren(...children.filter(Boolean));

export const liveText = (tag, text) => watch(el(tag), (node) => setText(node, text()));

// Fills the node with build(data) whenever read() gives other data than before.
export function liveContent(node, read, build) {
  let shown;
  return watch(node, () => {
    const data = read(), key = JSON.stringify(data);
    if (key !== shown) fill(node, ...build(data));
    shown = key;
  });
}

// Puts these children in this order, and moves as few as it can, so that the focus stays.
export function arrange(parent, children) {
  const wanted = new Set(children), focused = document.activeElement;
  for (const child of [...parent.children]) if (!wanted.has(child)) child.remove();
  let place = parent.firstElementChild;
  for (const child of children) {
    if (child === place) place = place.nextElementSibling;
    else parent.insertBefore(child, place);
  }
  if (focused !== document.activeElement && focused?.isConnected) focused.focus({ preventScroll: true });
}

export const button = (label, onclick, properties = {}) => el("button", { type: "button", onclick, ...properties }, label);

export const card = (title, ...content) => el("section.card", { "aria-label": title }, el("h2", {}, title), ...content);

export const tableRow = (tag, cells) => el("tr", {}, ...cells.map((cell) => el(tag, {}, cell)));

export const choice = (options, properties = {}) =>
  el("select", properties, ...Object.entries(options).map(([value, label]) => el("option", { value }, label)));

// A place for a refusal, and a function that runs an action and shows its refusal there.
export function refusalBox() {
  const node = el("p.refusal", { role: "alert" });
  async function attempt(action) {
    node.textContent = "";
    try {
      await action();
      return true;
    } catch (error) {
      node.textContent = error.message;
      return false;
    }
  }
  return [node, attempt];
}
