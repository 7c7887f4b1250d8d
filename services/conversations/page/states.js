// What is shown when there is nothing to show.

import { ApiError, readKey } from "./api.js";
import { button, el } from "./dom.js";
import { toList } from "./route.js";

const HEADINGS = new Map([
  [0, "Spanloom does not answer"],
  [400, "This link is not right"],
  [403, "No access"],
  [404, "Not found"],
]);

/** @param {string} heading @param {import("./dom.js").Child[]} body */
export const state = (heading, ...body) => el("section", "state", el("h2", {}, heading), body);

/** @param {unknown} error */
function sentence(error) {
  const message = error instanceof Error ? error.message : String(error);
  return `${message.charAt(0).toUpperCase()}${message.slice(1)}.`;
}

/** @param {unknown} error @param {() => void} retry */
export function failure(error, retry) {
  const status = error instanceof ApiError ? error.status : 500;
  if (status === 401) return keyForm(retry);
  return state(
    HEADINGS.get(status) ?? "Something went wrong",
    el("p", { role: "alert" }, sentence(error)),
    el("p", "actions", button("button", retry, "Try again"), el("a", { href: toList() }, "All conversations")),
  );
}

/** @param {() => void} retry */
function keyForm(retry) {
  const input = el("input", { type: "password", "aria-label": "Read key", required: "", pattern: "\\s*[!-~]+\\s*" });
  const form = el("form", "actions", input, el("button", "button primary", "Open"));
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    readKey.set(input.value.trim());
    retry();
  });
  const advice = readKey.get()
    ? el("p", { role: "alert" }, "That key was not accepted. Keys that send telemetry cannot read it.")
    : el("p", {}, "Conversations are private to their project. Whoever runs Spanloom can give you a key.");
  return state("Enter a read key", advice, form);
}

/** A button that fetches more, and says so in place if that fails. @param {string} label @param {() => Promise<void>} load */
export function moreButton(label, load) {
  let isBusy = false;
  const element = button("button more", async () => {
    if (isBusy) return;
    isBusy = true;
    element.textContent = await load().then(
      () => label,
      (error) => `That failed: ${sentence(error)} Try again`,
    );
    isBusy = false;
  });
  element.textContent = label;
  return element;
}
