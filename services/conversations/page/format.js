import { el } from "./dom.js";

/** @param {number | null | undefined} amount */
export const number = (amount) => amount?.toLocaleString("en") ?? null;

/** @param {number} amount @param {string} noun */
export const counted = (amount, noun) => `${number(amount)} ${noun}${amount === 1 ? "" : "s"}`;

/** @param {{input_tokens: number | null, output_tokens: number | null}} usage */
export function tokens({ input_tokens, output_tokens }) {
  return input_tokens === null && output_tokens === null ? null : (input_tokens ?? 0) + (output_tokens ?? 0);
}

/** @param {number | null} dollars */
export function cost(dollars) {
  if (dollars === null) return null;
  if (dollars > 0 && dollars < 0.0001) return "<$0.0001";
  return `$${dollars.toFixed(dollars < 1 ? 4 : 2)}`;
}

/** @param {number | null} millis */
export function duration(millis) {
  if (millis === null) return null;
  if (millis < 1000) return `${millis.toFixed(millis < 10 ? 1 : 0)} ms`;
  if (millis < 120_000) return `${(millis / 1000).toFixed(1)} s`;
  return millis < 7_200_000 ? `${Math.round(millis / 60_000)} min` : `${(millis / 3_600_000).toFixed(1)} h`;
}

/** Keeps the microseconds that `Date` drops. @param {string} time */
export const millis = (time) => Date.parse(time) + Number(/\.\d{3}(\d{3})/.exec(time)?.[1] ?? 0) / 1000;

/** @param {string} time */
export const moment = (time) => new Date(time).toLocaleString(undefined, { dateStyle: "medium", timeStyle: "medium" });

/** @param {string} time */
export const clock = (time) => el("time", { datetime: time, title: moment(time) }, new Date(time).toLocaleTimeString());

/** @param {string} time */
export function ago(time) {
  const minutes = Math.floor((Date.now() - Date.parse(time)) / 60_000);
  if (minutes < -5 || minutes >= 24 * 60) return new Date(time).toLocaleDateString(undefined, { dateStyle: "medium" });
  if (minutes < 1) return "just now";
  return minutes < 60 ? `${minutes} min ago` : `${Math.floor(minutes / 60)} h ago`;
}

/** @param {unknown} value @param {number} [indent] */
export const text = (value, indent) =>
  typeof value === "string" ? value : (JSON.stringify(value, null, indent) ?? "");

/** @param {(string | null | undefined | false)[]} parts */
export const dotted = (parts) => parts.filter(Boolean).join(" · ");
