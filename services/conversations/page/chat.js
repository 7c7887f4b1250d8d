// One conversation.

/** @import { Conversation, Page } from "./types.js" */
import { get } from "./api.js";
import { button, el, facts, poll, stats } from "./dom.js";
import * as format from "./format.js";
import { icon } from "./icons.js";
import { feedbackCard } from "./message.js";
import { amend, current, to, toList } from "./route.js";
import { moreButton, state } from "./states.js";
import { transcript } from "./transcript.js";

/** @param {string} filter @param {(string | null)[]} values */
const chips = (filter, values) =>
  values.flatMap((value) => (value ? [el("a", { class: "chip", href: toList({ [filter]: value }) }, value)] : []));

/** @param {Conversation} conversation @param {(messageId: string) => void} reveal */
function overview(conversation, reveal) {
  const { totals, session_id: session } = conversation;
  const figures = stats([
    [totals.turns === 1 ? "turn" : "turns", format.number(totals.turns)],
    ["tokens", format.number(format.tokens(totals))],
    ["cost", format.cost(totals.cost_usd)],
    [totals.errors === 1 ? "error" : "errors", format.number(totals.errors)],
  ]);
  const about = facts([
    ["User", chips("user", [conversation.user_id])],
    ["Anonymous", chips("user", [conversation.anonymous_id])],
    ["Session", session && el("a", { class: "chip", href: to("sessions", session) }, session)],
    ["Service", chips("service", conversation.services)],
    ["Agents", chips("agent", conversation.agents)],
    ["Models", conversation.models.join(", ")],
    ["Started", format.moment(conversation.started)],
    ["ID", el("code", {}, conversation.id)],
    ["Merged", conversation.merged_ids.map((id) => el("code", {}, id))],
  ]);
  const cards = conversation.feedback.map((feedback) => {
    const id = feedback.message_id;
    return feedbackCard(feedback, id && button("link", () => reveal(id), "Show the reply"));
  });
  return [
    el("section", "card", figures, about),
    cards.length > 0 && el("section", "card", el("h2", {}, "Feedback"), cards),
  ];
}

/** @param {string} id @param {AbortSignal} signal @returns {Promise<Page>} */
export async function chatPage(id, signal) {
  /** @type {(parameters?: Record<string, string | undefined>) => Promise<Conversation>} */
  const load = (parameters) => get(["conversations", id], parameters);
  let conversation = await load();
  const turns = el("div", "turns");
  const aside = el("aside", { "aria-label": "About this conversation" });

  const draw = () => {
    const sections = transcript(conversation, reveal);
    const cause = el("p", {}, "No call to a chat model has arrived for it. Its feedback and totals are shown here.");
    turns.replaceChildren(el("div", {}, sections.length > 0 ? sections : state("No messages", cause)));
    aside.replaceChildren(el("div", "stack", overview(conversation, reveal)));
    more.hidden = !conversation.next_cursor;
  };

  const extend = async () => {
    const page = await load({ cursor: conversation.next_cursor, limit: "1000" });
    conversation = { ...page, messages: [...conversation.messages, ...page.messages] };
    draw();
  };

  /** @param {string} messageId */
  async function reveal(messageId) {
    const find = () => document.getElementById(`message-${messageId}`);
    while (!find() && conversation.next_cursor && !signal.aborted) await extend();
    const message = find();
    if (!message) return;
    amend({ message: messageId });
    message.closest("details")?.setAttribute("open", "");
    message.focus({ preventScroll: true });
    message.scrollIntoView({ block: "center" });
  }

  const more = moreButton("Show later messages", extend);
  const news = moreButton("Show new activity", async () => {
    const shown = conversation.messages.length;
    conversation = await load();
    while (conversation.next_cursor && conversation.messages.length <= shown) await extend();
    news.hidden = true;
    draw();
  });
  news.classList.add("primary", "news");
  news.hidden = true;
  poll(signal, async () => {
    if (!news.hidden) return;
    const latest = await load({ limit: "1" }).catch(() => conversation);
    news.hidden = JSON.stringify(latest.totals) === JSON.stringify(conversation.totals);
  });
  draw();

  const title = conversation.title ?? conversation.id;
  const limit =
    conversation.truncated && el("p", "notice", "This conversation reached its size limit; later turns were not kept.");
  const content = el(
    "div",
    {},
    el("a", { class: "crumb", href: toList() }, icon("back"), "Conversations"),
    el("div", "heading", el("h1", { dir: "auto" }, title)),
    el("div", "split chat", el("div", "card", turns, more, limit, news), aside),
  );
  const wanted = current().parameters.get("message");
  return { title, content, shown: () => wanted && reveal(wanted) };
}
