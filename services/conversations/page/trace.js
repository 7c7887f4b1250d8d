// One trace, or all the traces of a session.

/** @import { Page, Session, Trace } from "./types.js" */
/** @import { Row } from "./waterfall.js" */
import { get } from "./api.js";
import { details } from "./details.js";
import { el } from "./dom.js";
import * as format from "./format.js";
import { icon } from "./icons.js";
import { row as conversationRow } from "./list.js";
import { amend, current, to, toList } from "./route.js";
import { moreButton } from "./states.js";
import { extent, rowsOf, waterfall } from "./waterfall.js";

/** @param {Trace} trace */
function figures({ spans, calls }) {
  const prices = calls.flatMap((call) => call.cost_usd ?? []);
  const cost = prices.length > 0 && format.cost(prices.reduce((sum, price) => sum + price));
  return format.dotted([format.counted(calls.length, "model call"), cost, format.duration(extent(spans).length)]);
}

/** Waterfalls that share one panel of details. @param {string | null | undefined} session */
function explorer(session) {
  const panel = el("aside", { class: "card details", "aria-label": "The chosen span" });
  const traces = el("div");
  /** @type {((row: Row) => void)[]} */
  const markers = [];
  /** @type {Row[]} */
  const allRows = [];

  /** @param {Row} row */
  const select = (row) => {
    markers.forEach((mark) => mark(row));
    panel.replaceChildren(details(row));
    panel.scrollTop = 0;
  };

  /** Puts a trace above the others. @param {Trace} trace */
  const prepend = (trace) => {
    const rows = rowsOf(trace);
    const { tree, mark } = waterfall(rows, (row, isFinal) => {
      amend({ span: row.span.span_id });
      select(row);
      // On a narrow screen the panel is below the waterfall.
      if (isFinal && panel.offsetLeft === card.offsetLeft) panel.scrollIntoView();
    });
    markers.push(mark);
    rows.forEach((row) => allRows.push(row));
    const start = trace.spans[0]?.time;
    const link = el("a", { href: to("traces", trace.trace_id) }, `Trace ${trace.trace_id.slice(0, 8)}`);
    const header = el("header", {}, link, start && format.clock(start), el("span", "spacer"), figures(trace));
    const limit = trace.truncated && el("p", "notice", "This trace reached its size limit; some spans may be missing.");
    const empty = rows.length === 0 && el("p", "notice", "Its calls were sent as log records, with no spans.");
    traces.prepend(el("section", "trace", header, tree, limit, empty));
  };

  const selectFirst = () => {
    const wanted = current().parameters.get("span");
    const candidates = [
      allRows.find((row) => row.span.span_id === wanted),
      allRows.find((row) => row.span.error),
      allRows.findLast((row) => row.calls.length > 0 && row.trace === allRows[0]?.trace),
    ];
    const row = candidates.find(Boolean) ?? allRows[0];
    panel.hidden = !row;
    if (row) select(row);
  };

  const top =
    session && el("a", { class: "session", href: to("sessions", session) }, icon("session"), `Session ${session}`);
  const card = el("div", "card waterfall", top, traces);
  return { element: el("div", "split explorer", card, panel), traces, prepend, selectFirst };
}

/** @param {string} id @returns {Promise<Page>} */
export async function tracePage(id) {
  /** @type {Trace} */
  const trace = await get(["traces", id]);
  const view = explorer(trace.spans.find((span) => span.session_id)?.session_id);
  view.prepend(trace);
  view.selectFirst();
  const conversation = [...trace.spans, ...trace.calls].find((item) => item.conversation_id)?.conversation_id;
  const back = conversation
    ? el("a", { class: "crumb", href: to("conversations", conversation) }, icon("back"), "Conversation")
    : el("a", { class: "crumb", href: toList() }, icon("back"), "Conversations");
  const title = rowsOf(trace)[0]?.span.name ?? "Trace";
  const heading = el("div", "heading", el("h1", {}, title), el("code", "note", trace.trace_id));
  return { title, content: el("div", {}, back, heading, view.element) };
}

/** @param {string} id @returns {Promise<Page>} */
export async function sessionPage(id) {
  /** @type {Session} */
  let session = await get(["sessions", id]);
  const view = explorer(null);
  const add = () => {
    session.traces.forEach(view.prepend);
    more.hidden = !session.next_cursor;
  };
  const more = moreButton("Show earlier traces", async () => {
    session = await get(["sessions", id], { cursor: session.next_cursor });
    add();
  });
  view.traces.before(more);
  add();
  view.selectFirst();
  const content = el(
    "div",
    {},
    el("a", { class: "crumb", href: toList() }, icon("back"), "Conversations"),
    el("div", "heading", el("h1", {}, `Session ${id}`)),
    session.conversations.length > 0 && el("div", "card listing", session.conversations.map(conversationRow)),
    view.element,
  );
  return { title: `Session ${id}`, content };
}
