// Numbers and times as text, and back. Times are the controller's: the browser's clock is never read.

import { link, pointOf } from "./link.js";

const CLOCK = new Intl.DateTimeFormat([], { timeStyle: "medium", hourCycle: "h23" });
const DAY = new Intl.DateTimeFormat([], { month: "short", day: "numeric" });

export const clockTime = (seconds) => CLOCK.format(seconds * 1000);
export const dayOf = (seconds) => DAY.format(seconds * 1000);
export const when = (seconds) => `${dayOf(seconds) === dayOf(link.time) ? "" : `${dayOf(seconds)} `}${clockTime(seconds)}`;
export const capital = (text) => text && text[0].toUpperCase() + text.slice(1);
export const sentence = (text) => text && `${capital(text).replace(/\.$/, "")}.`;

export function format(value, point) {
  if (value === null || value === undefined) return "–";
  if (typeof value === "boolean") return value ? "on" : "off";
  if (typeof value !== "number" || point?.kind === "integer") return String(value);
  if (!point?.range) return String(Number(value.toPrecision(Math.abs(value) < 1e4 ? 4 : 7)));
  const decimals = 4 - Math.ceil(Math.log10(point.range[1] - point.range[0]));
  return value.toFixed(Math.min(Math.max(decimals, 0), 8));
}

export const withUnit = (value, path) => `${format(value, pointOf(path))} ${pointOf(path)?.unit ?? ""}`.trim();

// Reads a decimal point or comma. "1,500" could mean either, so it is no number.
export function parseNumber(text) {
  const trimmed = text.trim();
  if (!trimmed || /^[-+]?[1-9]\d{0,2},\d{3}$/.test(trimmed)) return NaN;
  return Number(trimmed.replace(",", "."));
}

// The value of a date-and-time input, which is in the browser's time zone.
export const fromPicker = (text) => new Date(text).getTime() / 1000;
export const toPicker = (seconds) =>
  new Date(1000 * (seconds - 60 * new Date(seconds * 1000).getTimezoneOffset())).toISOString().slice(0, 16);
