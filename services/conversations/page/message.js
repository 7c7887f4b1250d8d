// The parts of a message, and feedback on it.

/** @import { Feedback, Message, Part, ToolCall, ToolResult } from "./types.js" */
import { button, el } from "./dom.js";
import * as format from "./format.js";
import { icon } from "./icons.js";

const LONG_TEXT = 3000;

/** Fenced code is set apart; nothing else is interpreted. @param {string} content */
function paragraphs(content) {
  return content
    .split(/^```.*$/m)
    .map((piece) => piece.replace(/^\r?\n|\r?\n$/g, ""))
    .map((piece, place) => piece && (place % 2 ? el("pre", {}, piece) : el("p", { dir: "auto" }, piece)));
}

/** @param {string} content */
function prose(content) {
  if (content.length <= LONG_TEXT) return el("div", "bubble", paragraphs(content));
  const showAll = () => bubble.replaceChildren(el("div", {}, paragraphs(content)));
  const rest = button("link", showAll, `Show all ${format.number(content.length)} characters`);
  const bubble = el("div", "bubble", paragraphs(`${content.slice(0, LONG_TEXT / 2)}…`), rest);
  return bubble;
}

/** Some libraries send JSON as text. @param {unknown} value */
function unwrapped(value) {
  // Parsing would round long numbers, such as IDs.
  if (typeof value !== "string" || !/^\s*[[{]/.test(value) || /\d{16}/.test(value)) return value;
  try {
    return JSON.parse(value);
  } catch {
    return value;
  }
}

/** @param {unknown} value */
function inBrief(value) {
  if (!value || typeof value !== "object" || Array.isArray(value)) return format.text(value);
  return format.dotted(Object.entries(value).map(([name, field]) => `${name}: ${format.text(field)}`));
}

/** @param {string} name @param {unknown} value */
const labelled = (name, value) =>
  el("div", "labelled", el("span", {}, name), el("pre", {}, format.text(unwrapped(value), 2)));

/** @param {unknown} response */
const isFailure = (response) => /^(\{\s*"error"\s*:(?!\s*(null|false))|error\b)/i.test(format.text(response));

/** @param {ToolCall | undefined} call @param {ToolResult | undefined} result */
function tool(call, result) {
  const preview = inBrief(unwrapped(result ? result.response : call?.arguments)).slice(0, 200);
  return el(
    "details",
    result && isFailure(result.response) ? "tool failed" : "tool",
    el("summary", {}, icon("tool"), el("b", {}, call?.name ?? "Tool result"), el("code", {}, result && "→ ", preview)),
    call && labelled("Arguments", call.arguments ?? "none"),
    result && labelled("Result", result.response),
  );
}

/** Gives each tool call its result: by ID, or else in order. @param {Message[]} messages */
export function pairTools(messages) {
  /** @type {Map<Part, ToolResult>} */
  const results = new Map();
  /** @type {ToolCall[]} */
  const waiting = [];
  for (const part of messages.flatMap((message) => message.parts)) {
    if (part.type === "tool_call") waiting.push(part);
    if (part.type !== "tool_call_response") continue;
    const byId = waiting.findLastIndex((call) => call.id && call.id === part.id);
    const place = byId >= 0 ? byId : waiting.findIndex((call) => !call.id || !part.id);
    const [call] = place >= 0 ? waiting.splice(place, 1) : [];
    if (call) results.set(call, part).set(part, part);
  }
  return results;
}

/** Leaves out the results that are shown with their calls. @param {Message} message @param {Map<Part, ToolResult>} results */
export function parts(message, results) {
  /** @type {HTMLElement[]} */
  const drawn = message.parts.flatMap(
    /** @returns {HTMLElement[]} */ (part) => {
      switch (part.type) {
        case "text":
          return part.content.trim() ? [prose(part.content)] : [];
        case "reasoning":
          return [el("details", "reasoning", el("summary", {}, "Reasoning"), prose(part.content))];
        case "tool_call":
          return [tool(part, results.get(part))];
        case "tool_call_response":
          return results.has(part) ? [] : [tool(undefined, part)];
        default: {
          const size = part.bytes !== undefined && format.counted(part.bytes, "byte");
          return [
            el("div", "attachment", icon("file"), format.dotted([part.modality, part.uri ?? part.file_id, size])),
          ];
        }
      }
    },
  );
  if (message.truncated) drawn.push(el("p", "note", "Cut short by a size limit."));
  else if (message.parts.length === 0) drawn.push(el("p", "note", "The text was not recorded."));
  return drawn;
}

/** @param {Feedback} feedback @param {import("./dom.js").Child} [action] */
export function feedbackCard(feedback, action) {
  const kind = feedback.kind === "evaluation" ? "evaluator" : feedback.kind;
  const isThumb = feedback.kind === "feedback" && feedback.sentiment;
  const value = feedback.value === null ? null : format.text(feedback.value);
  const verdict = format.dotted([
    value,
    feedback.label !== value && feedback.label,
    feedback.evaluator && `by ${feedback.evaluator}`,
  ]);
  const properties = inBrief(feedback.properties ?? {});
  const comment = feedback.comment ?? feedback.explanation;
  return el(
    "div",
    `verdict ${feedback.sentiment ?? ""}`,
    icon(isThumb || kind),
    el(
      "div",
      {},
      el("b", {}, feedback.name.replaceAll("_", " ")),
      verdict && el("span", "note", ` ${verdict}`),
      comment && el("p", { dir: "auto" }, comment),
      properties && el("p", "note", properties),
      action,
    ),
  );
}

/** @param {{error_type?: string, error_message?: string}} failed @param {string} heading @param {import("./dom.js").Child} [action] */
export function errorCard(failed, heading, action) {
  const cause = [failed.error_type, failed.error_message].filter(Boolean).join(": ");
  return el(
    "div",
    "verdict negative",
    icon("error"),
    el("div", {}, el("b", {}, heading), cause && el("p", {}, cause), action),
  );
}
