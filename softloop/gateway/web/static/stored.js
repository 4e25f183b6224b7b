// The user's choices, which this browser keeps for each controller.

import { link } from "./link.js";

const kept = new Map(); // all that there is where the browser refuses to store
const fullKey = (key) => `softloop 1 ${link.layout.name} ${key}`;

export function recall(key) {
  try {
    return kept.get(fullKey(key)) ?? JSON.parse(localStorage.getItem(fullKey(key)));
  } catch {
    return null;
  }
}

export function remember(key, value) {
  kept.set(fullKey(key), value);
  try {
    localStorage.setItem(fullKey(key), JSON.stringify(value));
  } catch {
    // It then lasts until the page is closed.
  }
}
