// The list of conversations, with its filters.

/** @import { Listing, Page, Summary } from "./types.js" */
import { get } from "./api.js";
import { el, poll } from "./dom.js";
import * as format from "./format.js";
import { icon } from "./icons.js";
import { amend, current, to, toList } from "./route.js";
import { failure, moreButton, state } from "./states.js";

/** Each text filter, with the values to suggest for it. @type {[string, (summary: Summary) => (string | null)[]][]} */
const TEXT_FILTERS = [
  ["service", (summary) => summary.services],
  ["user", (summary) => [summary.user_id ?? summary.anonymous_id]],
  ["session", (summary) => [summary.session_id]],
  ["agent", (summary) => summary.agents],
  ["entity", (summary) => summary.entities],
];
const FILTERS = [...TEXT_FILTERS.map(([name]) => name), "feedback", "error"];
const MAX_SUGGESTIONS = 100;
const MAX_ROWS = 1000;

const chosenFilters = () => Object.fromEntries(FILTERS.map((name) => [name, current().parameters.get(name)]));

/** @param {Summary} summary */
function signals({ totals }) {
  const other = totals.feedback - totals.positive_feedback - totals.negative_feedback;
  /** @type {[string, number, string][]} */
  const counts = [
    ["error", totals.errors, "failed turn"],
    ["negative", totals.negative_feedback, "negative rating"],
    ["positive", totals.positive_feedback, "positive rating"],
    ["feedback", other, "other signal"],
  ];
  return counts
    .filter(([, count]) => count > 0)
    .map(([kind, count, noun]) => {
      const label = format.counted(count, noun);
      return el(
        "span",
        { class: `badge ${kind}`, title: label, role: "img", "aria-label": label },
        icon(kind),
        `${count}`,
      );
    });
}

/** @param {Summary} summary */
export function row(summary) {
  const { totals } = summary;
  const about = format.dotted([
    summary.services.join(", "),
    summary.user_id ?? summary.anonymous_id,
    summary.agents.join(", "),
  ]);
  return el(
    "a",
    { class: "row", href: to("conversations", summary.id) },
    el("span", "subject", el("bdi", "title", summary.title ?? summary.id), el("span", "about", about)),
    el("span", "signals", signals(summary)),
    el("span", "figure", format.counted(totals.turns, "turn")),
    el("span", "figure wide-only", format.number(format.tokens(totals)) ?? "–"),
    el("span", "figure wide-only", format.cost(totals.cost_usd) ?? "–"),
    el(
      "time",
      { class: "figure", datetime: summary.updated, title: format.moment(summary.updated) },
      format.ago(summary.updated),
    ),
  );
}

/** @param {() => void} changed */
function filterForm(changed) {
  const chosen = chosenFilters();
  const inputs = TEXT_FILTERS.map(([name]) => {
    const input = el("input", {
      name,
      type: "search",
      list: `${name}-values`,
      placeholder: "All",
      autocomplete: "off",
    });
    input.value = chosen[name] ?? "";
    return el("label", {}, el("span", {}, name), input, el("datalist", { id: `${name}-values` }));
  });
  const select = (/** @type {string} */ name, /** @type {Record<string, string>} */ choices) => {
    const element = el(
      "select",
      { name },
      Object.entries(choices).map(([value, label]) => el("option", { value }, label)),
    );
    element.value = chosen[name] ?? "";
    return el("label", {}, el("span", {}, name), element);
  };
  const feedback = select("feedback", {
    "": "All",
    any: "Any",
    negative: "Negative",
    positive: "Positive",
  });
  const form = el(
    "form",
    { class: "filters", role: "search" },
    inputs,
    feedback,
    select("error", { "": "All", true: "Failed" }),
  );
  let pause = 0;
  form.addEventListener("submit", (event) => event.preventDefault());
  form.addEventListener("input", () => {
    amend(Object.fromEntries([...new FormData(form)].map(([name, value]) => [name, String(value).trim()])));
    clearTimeout(pause);
    pause = setTimeout(changed, 200);
  });
  return form;
}

/** @param {HTMLFormElement} form @param {Summary[]} summaries */
function suggest(form, summaries) {
  for (const [name, valuesOf] of TEXT_FILTERS) {
    const list = /** @type {HTMLDataListElement} */ (form.querySelector(`#${name}-values`));
    const known = new Set([...list.options].map((option) => option.value));
    for (const value of new Set(summaries.flatMap(valuesOf))) {
      if (value && !known.has(value) && list.options.length < MAX_SUGGESTIONS) list.append(el("option", { value }));
    }
  }
}

function emptyState() {
  if (Object.values(chosenFilters()).some(Boolean)) {
    const advice = el("p", {}, "A filter matches a whole value, in the same case.");
    return state("No conversation matches", advice, el("a", { href: toList() }, "Clear the filters"));
  }
  return state(
    "No conversations yet",
    el("p", {}, "They appear here a moment after an app sends its traces. Point its exporter at the gateway:"),
    el("pre", {}, "OTEL_EXPORTER_OTLP_ENDPOINT=http://localhost:4318"),
    el("p", {}, "Or look around with sample traffic: ", el("code", {}, "spanloom dev --demo")),
  );
}

/** How far back the list reaches. @param {Listing} listing */
function reach({ retention, evicted_until }) {
  return evicted_until
    ? `Reaches back to ${format.moment(evicted_until)}. Older conversations were removed to stay within the size budget.`
    : `Conversations are kept for ${retention.replace(/(\d)(?=[a-z]{3})/g, "$1 ")} after their last activity.`;
}

/** Leaves unchanged rows alone and keeps the focus. @param {HTMLElement} list @param {Summary[]} summaries */
function drawRows(list, summaries) {
  const focused = list.contains(document.activeElement) ? document.activeElement?.getAttribute("href") : null;
  const old = new Map([...list.children].map((element) => [element.getAttribute("href"), element]));
  const rows = summaries.map(row).map((fresh) => {
    const known = old.get(fresh.getAttribute("href"));
    return known instanceof HTMLElement && known.isEqualNode(fresh) ? known : fresh;
  });
  if (rows.length === list.children.length && rows.every((element, place) => element === list.children[place])) return;
  list.replaceChildren(...rows);
  if (focused) rows.find((element) => element.getAttribute("href") === focused)?.focus({ preventScroll: true });
}

/** @param {AbortSignal} signal @param {() => Promise<boolean>} chooseProject @returns {Promise<Page>} */
export async function listPage(signal, chooseProject) {
  /** @type {Listing} */
  let listing = await get(["conversations"], chosenFilters());
  let hasOlderPages = false;
  const rows = el("div", "rows");
  const notice = el("div");
  const extent = el("p", "reach");
  const live = el("input", { type: "checkbox", checked: "" });
  const headings = ["Conversation", "", "Length", "Tokens", "Cost", "Active"].map((name) => el("span", {}, name));
  const table = el("div", "card listing", el("div", { class: "row headings", "aria-hidden": "true" }, headings), rows);

  const draw = () => {
    drawRows(rows, listing.conversations);
    suggest(form, listing.conversations);
    if (extent.textContent !== reach(listing)) extent.textContent = reach(listing);
    more.hidden = !listing.next_cursor;
    table.hidden = listing.conversations.length === 0;
    if (!table.hidden || listing.next_cursor) notice.replaceChildren();
    else if (!notice.firstChild?.isEqualNode(emptyState())) notice.replaceChildren(emptyState());
  };

  /** An answer is dropped if the filters changed while it was on its way. @param {string | null} cursor */
  const load = async (cursor) => {
    const address = location.hash;
    /** @type {Listing} */
    const page = await get(["conversations"], { ...chosenFilters(), cursor });
    return address === location.hash ? page : null;
  };

  /** @param {Summary[]} newer @param {Summary[]} older */
  const joined = (newer, older) => {
    const shown = new Set(newer.flatMap((summary) => [summary.id, ...summary.merged_ids]));
    return [...newer, ...older.filter((summary) => !shown.has(summary.id))];
  };

  const refresh = async () => {
    if (signal.aborted) return;
    try {
      if (!current().parameters.has("project")) await chooseProject();
      const page = await load(null);
      if (!page) return;
      hasOlderPages &&= listing.conversations.length < MAX_ROWS;
      const older = {
        conversations: joined(page.conversations, listing.conversations),
        next_cursor: listing.next_cursor,
      };
      listing = hasOlderPages ? { ...page, ...older } : page;
      draw();
    } catch (error) {
      if (!notice.querySelector("form")) notice.replaceChildren(failure(error, refresh));
    }
  };

  const form = filterForm(() => {
    hasOlderPages = false;
    void refresh();
  });
  const more = moreButton("Show older", async () => {
    const page = await load(listing.next_cursor);
    if (!page) return;
    listing = { ...page, conversations: joined(listing.conversations, page.conversations) };
    hasOlderPages = true;
    live.checked &&= listing.conversations.length < MAX_ROWS;
    draw();
  });
  draw();
  poll(signal, async () => (live.checked ? refresh() : undefined));
  const heading = el("div", "heading", el("h1", {}, "Conversations"), el("label", "live", live, "Live"));
  return { title: "Conversations", content: el("div", {}, heading, form, extent, notice, table, more) };
}
