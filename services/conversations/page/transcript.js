// A transcript as a chat: turns, messages, and the branches that hang on them.

/** @import { Branch, Call, Conversation, Entry, Part, ToolResult } from "./types.js" */
import { button, el } from "./dom.js";
import * as format from "./format.js";
import { icon } from "./icons.js";
import { errorCard, feedbackCard, pairTools, parts } from "./message.js";
import { to } from "./route.js";

const REASONS = {
  explicit: "Has the conversation's ID",
  previous_response: "Names an earlier reply as its previous response",
  history: "Its prompt quotes an earlier reply",
  new: "Started the conversation",
};
const EVIDENCE = {
  reply: REASONS.history,
  edited_reply: "Its prompt quotes an earlier reply, edited",
  tool_request: "Its prompt quotes an earlier tool call",
  embedded_exchange: "Its prompt has an earlier exchange inside a message",
  forwarded_reply: "It was given an earlier reply as a user message",
  summary: "Its prompt has a summary that an earlier call wrote",
  retry: "It asks again what a failed turn asked",
};
const BRANCHES = {
  regenerated: "Earlier reply, regenerated",
  edited: "Earlier message, edited",
  side_call: "Side call",
  examples: "Examples in the prompt",
};

/** @param {Call} call */
const toSpan = (call) => to("traces", call.trace_id, { span: call.span_id });

/** @param {Call} call */
function callNote(call) {
  if (call.error) {
    return errorCard(
      call,
      `The call to ${call.model ?? "the model"} failed`,
      el("a", { href: toSpan(call) }, "See the call"),
    );
  }
  const tokens = format.tokens(call);
  const figures = [
    call.model ?? "model call",
    tokens !== null && format.counted(tokens, "token"),
    format.cost(call.cost_usd),
  ];
  const link = { class: "call", href: toSpan(call), title: "See what the model was sent" };
  return el("a", link, format.dotted([...figures, format.duration(call.duration_ms)]));
}

/** @param {Branch} branch @returns {HTMLElement} */
function branchView({ kind, messages }) {
  const agent = messages.flatMap((entry) => entry.calls ?? []).find((call) => call.agent_name)?.agent_name;
  const feedback = messages.flatMap((entry) => entry.feedback ?? []);
  const hasFailed = messages.some((entry) => entry.calls?.some((call) => call.error));
  const marks = new Set([...feedback.map((signal) => signal.sentiment ?? "feedback"), ...(hasFailed ? ["error"] : [])]);
  const badges = [...marks].map((mark) =>
    el("span", { class: `badge ${mark}`, role: "img", "aria-label": mark }, icon(mark)),
  );
  const summary = el(
    "summary",
    {},
    icon("branch"),
    format.dotted([BRANCHES[kind], kind === "side_call" && agent]),
    badges,
  );
  return el("details", `branch ${kind}`, summary, entries(messages, pairTools(messages)));
}

/** A speaker is named when it changes. @param {Entry[]} line @param {Map<Part, ToolResult>} results */
function entries(line, results) {
  let lastSpeaker = "";
  return line.flatMap((entry) => {
    const agent = entry.calls?.at(-1)?.agent_name;
    const speaker = entry.role === "assistant" ? (agent ?? "Assistant") : lastSpeaker;
    const isNamed = speaker !== lastSpeaker;
    lastSpeaker = entry.role === "user" ? "" : speaker;
    const calls = (entry.calls ?? []).map(callNote);
    const notes = [...calls, ...(entry.feedback ?? []).map((feedback) => feedbackCard(feedback))];
    const isReply = entry.role === "assistant";
    const message = el(
      "article",
      { class: `message ${entry.role}`, id: `message-${entry.id}`, tabindex: "-1", "aria-label": entry.role },
      isNamed && el("div", "speaker", icon(agent ? "agent" : "model"), speaker),
      parts(entry, results),
      isReply && notes,
    );
    const branches = (/** @type {boolean} */ onTheSide) =>
      (entry.branches ?? []).filter((branch) => (branch.kind === "side_call") === onTheSide).map(branchView);
    return [...branches(false), message, ...(isReply ? [] : notes), ...branches(true)];
  });
}

/** Neighbouring messages of one trace are a turn. What was filled in is a turn of its own. @param {Entry[]} line */
function intoTurns(line) {
  /** @type {{first: Entry, line: Entry[]}[]} */
  const turns = [];
  for (const entry of line) {
    const turn = turns.at(-1);
    const before = turn?.line.at(-1);
    const isSameTrace = before?.trace_id === entry.trace_id && before.recovered === entry.recovered;
    // A regenerated reply has a trace of its own, but belongs with its question.
    const isAnswer = before?.role === "user" && entry.role === "assistant";
    if (turn && (isSameTrace || isAnswer)) turn.line.push(entry);
    else turns.push({ first: entry, line: [entry] });
  }
  return turns;
}

/** @param {Conversation} conversation @param {(messageId: string) => void} reveal */
export function transcript(conversation, reveal) {
  const results = pairTools(conversation.messages);
  const messageOfCall = new Map(
    conversation.messages.flatMap((entry) => (entry.calls ?? []).map((call) => [call.id, entry.id])),
  );

  /** @param {Call | undefined} call @param {boolean} isFirst */
  const reason = (call, isFirst) => {
    if (!call?.resolved_by) return null;
    const stated = call.history_evidence ? EVIDENCE[call.history_evidence] : REASONS[call.resolved_by];
    const words = call.resolved_by === "new" && !isFirst ? "Came on its own, and was joined later" : stated;
    const earlier = call.resolved_by !== "explicit" && messageOfCall.get(call.linked_to ?? "");
    return earlier ? button("link why", () => reveal(earlier), words) : el("span", "why", words);
  };

  return intoTurns(conversation.messages).map(({ first, line }, place) => {
    const call = line.flatMap((entry) => entry.calls ?? []).at(-1);
    const header = first.recovered
      ? el("header", {}, el("span", "why", "Filled in from a later prompt; its own trace is not here"))
      : el(
          "header",
          {},
          format.clock(first.time),
          reason(call, place === 0),
          el("a", { class: "to-trace", href: to("traces", call?.trace_id ?? first.trace_id) }, "Trace", icon("open")),
        );
    return el("section", first.recovered ? "turn recovered" : "turn", header, entries(line, results));
  });
}
