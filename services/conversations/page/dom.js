// Elements are built from text nodes alone. The content security policy refuses every way of parsing markup.

/** @typedef {Node | string | null | undefined | false} Child */

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {string | Record<string, string>} attributes A class name, or attributes.
 * @param {(Child | Child[])[]} children
 */
export function el(tag, attributes = {}, ...children) {
  const element = document.createElement(tag);
  for (const [name, value] of Object.entries(typeof attributes === "string" ? { class: attributes } : attributes)) {
    element.setAttribute(name, value);
  }
  for (const child of children.flat()) {
    if (child) element.append(child);
  }
  return element;
}

/** @param {string} className @param {() => unknown} action @param {Child[]} children */
export function button(className, action, ...children) {
  const element = el("button", { type: "button", class: className }, children);
  element.addEventListener("click", action);
  return element;
}

/** A list of names and values that leaves out what is unknown. @param {[string, Child | Child[]][]} pairs */
export function facts(pairs) {
  const known = pairs.filter(([, value]) => (Array.isArray(value) ? value.length > 0 : value));
  return el(
    "dl",
    "facts",
    known.flatMap(([name, value]) => [el("dt", {}, name), el("dd", {}, value)]),
  );
}

/** @param {[string, string | null][]} figures */
export function stats(figures) {
  const stat = (/** @type {[string, string | null]} */ [name, value]) =>
    el("div", "stat", el("b", {}, value ?? "–"), el("span", {}, name));
  return el("div", "stats", figures.map(stat));
}

/** Runs `work` again and again while the tab is in view. @param {AbortSignal} signal @param {() => Promise<void>} work */
export function poll(signal, work) {
  const round = async () => {
    if (signal.aborted) return;
    if (!document.hidden) await work();
    setTimeout(round, 2000);
  };
  setTimeout(round, 2000);
}
