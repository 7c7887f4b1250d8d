//! The rules that one span can break.

use spanloom_model::facts::{Call, Facts, Operation};
use spanloom_model::message::Exchange;
use spanloom_otlp::Span;

use super::Profile;
use super::rules::{self, Rule};

/// Each with what it concerns, if the rule does not say.
type Broken = Vec<(&'static Rule, String)>;

pub struct Subject<'a> {
    pub span: &'a Span<'a>,
    pub facts: &'a Facts,
    pub states_operation: bool,
    /// Its agent or tool is named only by the span's name. Spanloom accepts that, but the conventions that the span
    /// follows ask for an attribute.
    pub lacks_name_attribute: bool,
    pub profile: Profile,
}

impl Subject<'_> {
    fn lacks(&self, key: &str) -> bool {
        self.span.attributes.first_text(&[key]).is_none()
    }

    fn failed(&self) -> bool {
        self.span.failed || !self.lacks("error.type")
    }

    /// Spans in another library's dialect are not asked for what that dialect has no place for.
    fn follows_conventions(&self) -> bool {
        !self.states_operation || !self.lacks("gen_ai.operation.name")
    }
}

fn broken<const N: usize>(checks: [(bool, &'static Rule, &str); N]) -> Broken {
    checks
        .into_iter()
        .filter(|(is_broken, _, _)| *is_broken)
        .map(|(_, rule, detail)| (rule, detail.to_owned()))
        .collect()
}

pub fn check(subject: &Subject<'_>) -> Broken {
    let Subject { span, facts, .. } = subject;
    let operation = facts.operation();
    let standard = subject.follows_conventions();
    let is_tool = operation == Operation::ExecuteTool;
    let is_agent = matches!(operation, Operation::InvokeAgent | Operation::CreateAgent);
    let needs_operation = !matches!(operation, Operation::None | Operation::Other | Operation::InvokeWorkflow);
    let needs_step = subject.profile == Profile::Axiom && (operation.is_inference() || is_tool);
    let has_exception = span.events.iter().any(|event| event.name == "exception");
    let mut found = broken([
        (needs_operation && !subject.states_operation, &rules::OPERATION, ""),
        (is_tool && (facts.tool_name.is_empty() || subject.lacks_name_attribute), &rules::TOOL_NAME, ""),
        (is_tool && standard && subject.lacks("gen_ai.tool.call.id"), &rules::TOOL_CALL_ID, ""),
        (is_agent && (facts.context.agent_name.is_empty() || subject.lacks_name_attribute), &rules::AGENT_NAME, ""),
        (span.failed && !has_exception && subject.lacks("error.type"), &rules::ERROR_TYPE, ""),
        (span.dropped_attributes > 0, &rules::DROPPED_ATTRIBUTES, ""),
        (needs_step && facts.context.capability.is_empty(), &rules::CAPABILITY, ""),
        (needs_step && facts.context.step.is_empty(), &rules::STEP, ""),
    ]);
    if let Some(call) = facts.call.as_ref().filter(|_| operation.is_inference() || operation == Operation::Embeddings) {
        found.extend(check_call(subject, call));
    }
    found.extend(better_name(subject).map(|name| (&rules::SPAN_NAME, format!("expected {name}"))));
    found
}

fn check_call(subject: &Subject<'_>, call: &Call) -> Broken {
    let standard = subject.follows_conventions();
    let succeeded = !subject.failed();
    let replied = succeeded && subject.facts.operation().is_inference();
    let names_no_provider =
        call.provider.is_empty() && subject.lacks("gen_ai.provider.name") && subject.lacks("gen_ai.system");
    broken([
        (
            if standard { call.request_model.is_empty() } else { succeeded && call.model().is_empty() },
            &rules::MODEL,
            "",
        ),
        (standard && names_no_provider, &rules::PROVIDER, ""),
        (succeeded && call.usage.input.is_none(), &rules::USAGE, "gen_ai.usage.input_tokens"),
        (replied && call.usage.output.is_none(), &rules::USAGE, "gen_ai.usage.output_tokens"),
        (replied && call.response_id.is_empty(), &rules::RESPONSE_ID, ""),
        (replied && standard && call.response_model.is_empty(), &rules::RESPONSE_DETAIL, "gen_ai.response.model"),
        (
            replied && standard && call.finish_reason.is_empty(),
            &rules::RESPONSE_DETAIL,
            "gen_ai.response.finish_reasons",
        ),
    ])
}

fn better_name(subject: &Subject<'_>) -> Option<String> {
    let Subject { span, facts, .. } = subject;
    let stated = span.attributes.first_text(&["gen_ai.operation.name"])?;
    let target = match facts.operation() {
        Operation::ExecuteTool => &facts.tool_name,
        Operation::InvokeAgent | Operation::CreateAgent => &facts.context.agent_name,
        Operation::InvokeWorkflow => &facts.context.workflow,
        Operation::Chat | Operation::TextCompletion | Operation::GenerateContent | Operation::Embeddings => {
            &facts.call.as_ref()?.request_model
        }
        _ => return None,
    };
    let (first, rest) = span.name.split_once(' ').unwrap_or((span.name, ""));
    // The conventions for MCP name a span after the protocol's method.
    let mcp_method = span.attributes.first_text(&["mcp.method.name"]);
    let starts_well = first == stated
        || mcp_method.is_some_and(|method| method == first)
        || (first == "workflow" && facts.operation() == Operation::InvokeWorkflow);
    let is_right = starts_well && (target.is_empty() || rest == target);
    (!is_right).then(|| format!("\"{}\"", format!("{stated} {target}").trim_end()))
}

pub fn check_messages(exchange: &Exchange<'_>) -> Broken {
    broken([(exchange.malformed, &rules::MALFORMED_MESSAGES, ""), (exchange.truncated, &rules::TRUNCATED_MESSAGES, "")])
}
