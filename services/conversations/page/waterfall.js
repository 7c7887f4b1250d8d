// Spans as a tree with time bars. Arrow keys move through it and fold it.

/** @import { Call, Span, Trace } from "./types.js" */
import { el } from "./dom.js";
import * as format from "./format.js";
import { icon } from "./icons.js";

/** @typedef {{trace: Trace, span: Span, calls: Call[], depth: number}} Row */

const TYPES = new Map(
  Object.entries({
    chat: "model",
    text_completion: "model",
    generate_content: "model",
    embeddings: "embedding",
    retrieval: "retriever",
    execute_tool: "tool",
    create_agent: "agent",
    invoke_agent: "agent",
    invoke_workflow: "workflow",
    guardrail: "guardrail",
    evaluation: "evaluator",
  }),
);
const MAX_INDENT = 12;

/** @param {Span} span */
export const typeOf = (span) => span.entity?.type ?? TYPES.get(span.operation ?? "") ?? "span";

/** @param {Span[]} spans */
export function extent(spans) {
  const start = spans.reduce((least, span) => Math.min(least, format.millis(span.time)), Infinity);
  const length = spans.reduce(
    (most, span) => Math.max(most, format.millis(span.time) + (span.duration_ms ?? 0) - start),
    0,
  );
  return { start, length };
}

/** Parents come before their children. A span whose parent is missing, or in a circle, is a root. @param {Trace} trace */
export function rowsOf(trace) {
  const ids = new Set(trace.spans.map((span) => span.span_id));
  const children = Map.groupBy(trace.spans, (span) => span.parent_span_id);
  /** @type {Map<string | null, Call[]>} */
  const calls = Map.groupBy(trace.calls, (call) => call.span_id);
  const roots = trace.spans.filter((span) => !ids.has(span.parent_span_id ?? ""));
  const waiting = [...roots, ...trace.spans].reverse().map((span) => ({ span, depth: 0 }));
  /** @type {Row[]} */
  const rows = [];
  for (let next = waiting.pop(); next; next = waiting.pop()) {
    const { span, depth } = next;
    if (!ids.delete(span.span_id)) continue;
    rows.push({ trace, span, depth, calls: calls.get(span.span_id) ?? [] });
    for (const child of children.get(span.span_id)?.toReversed() ?? []) waiting.push({ span: child, depth: depth + 1 });
  }
  return rows;
}

/** @param {Row} row @param {{start: number, length: number}} whole @param {boolean} hasChildren */
function item({ span, depth, calls }, whole, hasChildren) {
  const share = (/** @type {number} */ millis) => `${(100 * millis) / (whole.length || 1)}%`;
  const bar = el("span", "bar");
  bar.style.marginLeft = `min(${share(format.millis(span.time) - whole.start)}, 100% - 3px)`;
  bar.style.width = share(span.duration_ms ?? 0);
  const tokens = calls[0] ? format.tokens(calls[0]) : null;
  const label = el(
    "span",
    "label",
    el("span", "fold", hasChildren && icon("open")),
    icon(typeOf(span)),
    el("bdi", "name", span.name),
    span.error && el("span", "badge error", "failed"),
    span.entity && el("span", "badge entity", span.entity.name),
    tokens !== null && el("span", "note wide-only", `${format.number(tokens)} tok`),
  );
  label.style.setProperty("--depth", `${Math.min(depth, MAX_INDENT)}`);
  const attributes = {
    class: "span",
    role: "treeitem",
    tabindex: "-1",
    "aria-level": `${depth + 1}`,
    "aria-selected": "false",
  };
  const element = el(
    "div",
    attributes,
    label,
    el("span", "track", bar),
    el("span", "figure", format.duration(span.duration_ms)),
  );
  element.dataset.type = span.error ? "error" : typeOf(span);
  if (hasChildren) element.ariaExpanded = "true";
  return element;
}

/** @param {Row[]} rows @param {(row: Row, isFinal: boolean) => void} choose Not final while browsing or folding. */
export function waterfall(rows, choose) {
  const whole = extent(rows.map((row) => row.span));
  const items = rows.map((row, place) => ({
    row,
    element: item(row, whole, (rows[place + 1]?.depth ?? 0) > row.depth),
  }));
  const tree = el(
    "div",
    { role: "tree", "aria-label": "Spans" },
    items.map(({ element }) => element),
  );
  items[0]?.element.setAttribute("tabindex", "0");

  /** @param {Row | undefined} chosen */
  const mark = (chosen) => {
    const stop = items.find(({ row }) => row === chosen) ?? items[0];
    for (const { row, element } of items) {
      element.ariaSelected = `${row === chosen}`;
      element.tabIndex = row === stop?.row ? 0 : -1;
    }
  };

  /** @param {HTMLElement} parent @param {boolean} isOpen */
  const fold = (parent, isOpen) => {
    if (parent.ariaExpanded) parent.ariaExpanded = `${isOpen}`;
    let hiddenBelow = Infinity;
    for (const { row, element } of items) {
      element.hidden = row.depth > hiddenBelow;
      if (!element.hidden) hiddenBelow = element.ariaExpanded === "false" ? row.depth : Infinity;
    }
  };

  for (const { row, element } of items) {
    element.addEventListener("click", (event) => {
      const isFolding = element.ariaExpanded && event.target instanceof Element && event.target.closest(".fold");
      if (isFolding) fold(element, element.ariaExpanded !== "true");
      choose(row, !isFolding);
    });
    element.addEventListener("keydown", (event) => {
      const visible = items.filter((other) => !other.element.hidden);
      const place = visible.findIndex((other) => other.row === row);
      const moves = {
        ArrowDown: place + 1,
        ArrowUp: place - 1,
        Home: 0,
        End: visible.length - 1,
        Enter: place,
        " ": place,
      };
      const move = new Map(Object.entries(moves)).get(event.key);
      if (event.altKey || event.metaKey) return;
      if (event.key === "ArrowLeft" || event.key === "ArrowRight") fold(element, event.key === "ArrowRight");
      else if (move === undefined) return;
      event.preventDefault();
      const next = visible[move ?? -1];
      next?.element.focus();
      if (next) choose(next.row, next.row === row && event.key === "Enter");
    });
  }
  return { tree, mark };
}
