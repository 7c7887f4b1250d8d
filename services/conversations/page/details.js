// The panel for the chosen span.

/** @import { Call, CallMessages, Message } from "./types.js" */
import { get } from "./api.js";
import { el, facts } from "./dom.js";
import * as format from "./format.js";
import { icon } from "./icons.js";
import { errorCard, feedbackCard, parts } from "./message.js";
import { to } from "./route.js";
import { failure } from "./states.js";
import { typeOf } from "./waterfall.js";

const UNFOLDED = 3;
const NOT_WHOLE = "The span does not hold the whole prompt, so some of what the model saw may be missing here.";

/** @param {Message[]} messages @returns {HTMLElement[]} */
function plainMessages(messages) {
  if (messages.length === 0) return [el("p", "note", "None was recorded.")];
  return messages.map((message) =>
    el("article", "sent", el("div", "speaker", message.role), parts(message, new Map())),
  );
}

/** The middle of a long prompt is folded, so that the output stays in reach. @param {Message[]} input */
function prompt(input) {
  const messages = plainMessages(input);
  if (messages.length <= UNFOLDED + 2) return messages;
  const start = input[0]?.role === "system" ? 1 : 0;
  const middle = messages.slice(start, -UNFOLDED);
  const summary = el("summary", {}, format.counted(middle.length, "earlier message"));
  return messages.toSpliced(start, middle.length, el("details", "branch", summary, middle));
}

/** @param {Call} call */
function exchange(call) {
  const section = el("section", "exchange", el("p", "note", "Loading the messages…"));
  const load = async () => {
    try {
      /** @type {CallMessages} */
      const { input, output, whole_input, omitted } = await get(["traces", call.trace_id, "calls", call.id]);
      const gap = omitted > 0 && el("p", "note", `${format.counted(omitted, "earlier message")} left out.`);
      const doubt = !whole_input && input.length > 0 && el("p", "note", NOT_WHOLE);
      const [sent, answered] = [prompt(input), plainMessages(output)];
      section.replaceChildren(
        el("div", "stack", el("h3", {}, "Input"), doubt, gap, sent, el("h3", {}, "Output"), answered),
      );
    } catch (error) {
      section.replaceChildren(failure(error, load));
    }
  };
  void load();
  return section;
}

/** @param {[string, unknown]} entry */
function highlight([title, value]) {
  const isTime = title.endsWith("_ms") && typeof value === "number";
  const name = (isTime ? title.slice(0, -3) : title).replaceAll("_", " ");
  return el(
    "span",
    "highlight",
    el("span", {}, name),
    el("b", {}, isTime ? format.duration(value) : format.text(value)),
  );
}

/** @param {Call} call */
function callFacts(call) {
  const [input, output] = [format.number(call.input_tokens), format.number(call.output_tokens)];
  return facts([
    ["Model", format.dotted([call.model, call.provider])],
    ["Tokens", format.dotted([input && `${input} in`, output && `${output} out`, format.cost(call.cost_usd)])],
    ["Response", call.response_id && el("code", {}, call.response_id)],
  ]);
}

/** @param {import("./waterfall.js").Row} row */
export function details({ trace, span, calls }) {
  const conversation = span.conversation_id;
  const feedback = trace.feedback.filter(
    (signal) =>
      calls.some((call) => call.id === signal.response_record_id) || (signal.span_id ?? null) === span.span_id,
  );
  const highlights = Object.entries(span.highlights ?? {})
    .filter(([title]) => title !== "error")
    .map(highlight);
  const links = (span.links ?? []).map((link) =>
    el("a", { class: "chip", href: to("traces", link.trace_id, { span: link.span_id }) }, link.span_id),
  );
  return el(
    "div",
    "stack",
    el("h2", {}, icon(typeOf(span)), el("bdi", {}, span.name)),
    span.error && errorCard(span, "Failed"),
    highlights.length > 0 && el("div", "highlights", highlights),
    feedback.map((signal) => feedbackCard(signal)),
    calls.map(exchange),
    calls.length > 0 && el("h3", {}, "Details"),
    el(
      "div",
      {},
      calls.map(callFacts),
      facts([
        ["Started", format.dotted([format.moment(span.time), format.duration(span.duration_ms)])],
        ["Entity", span.entity && format.dotted([span.entity.name, span.entity.type])],
        ["Agent", span.agent_name],
        ["Workflow", span.workflow_name],
        ["Tool", span.tool_name],
        ["Task", span.task_id],
        ["Service", span.service],
        [
          "Conversation",
          conversation && el("a", { class: "chip", href: to("conversations", conversation) }, conversation),
        ],
        ["Links", links],
        ["Span", el("code", {}, span.span_id)],
      ]),
    ),
  );
}
