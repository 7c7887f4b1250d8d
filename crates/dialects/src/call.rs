//! What a span says about a call to a model, including what is buried in the JSON of its request and response.

use std::sync::LazyLock;

use memchr::memmem::Finder;
use spanloom_model::facts::{Call, Operation};
use spanloom_model::usage::Usage;

use crate::features::Features;
use crate::field::Field;
use crate::found::Found;
use crate::node::{Node, Object};
use crate::operation::OperationSource;
use crate::values::name_of;
use crate::{billing, searches, usage};

static PREVIOUS: LazyLock<Finder<'static>> = LazyLock::new(|| Finder::new("\"previous"));
static USAGE: LazyLock<Finder<'static>> = LazyLock::new(|| Finder::new("usage"));

/// The documents that may hold the request's model and previous response ID.
pub(crate) const REQUEST_FIELDS: [Field; 3] = [Field::Parameters, Field::Input, Field::Output];

/// Reads the facts that have a source of their own.
pub(crate) fn read(found: &Found<'_, '_>, operation_source: OperationSource<'_>) -> Option<Call> {
    let usage = Usage::from_fn(|kind| usage::count(found.node(usage::field_of(kind))?));
    let has_result = usage.is_known() || found.has(Field::ResponseId);
    let calls_model = found.operation.calls_model();
    let may_sum_up = match found.operation {
        Operation::InvokeAgent => has_result,
        Operation::None | Operation::CreateAgent => false,
        _ => !usage.totals().is_zero(),
    };
    if !calls_model && !may_sum_up && !found.has_trait(|rule| rule.lends_messages) {
        return None;
    }
    // A library's span that names a model and nothing of the outcome may be a wrapper around the real call.
    let may_be_wrapper = matches!(operation_source, OperationSource::Guess)
        && !has_result
        && !has_usage_object(found)
        && !found.is_own_format()
        && !found.decide(Features::CALL_RULES, |rule| rule.counts_as_call).is_some_and(|rule| rule.value);
    let time = |field| found.node(field)?.number().filter(|time| *time >= 0.0);
    let mut call = Call {
        summary: !calls_model || may_be_wrapper,
        provider: found.provider(),
        request_model: found.text(Field::RequestModel),
        response_model: found.text(Field::ResponseModel),
        response_id: found.text(Field::ResponseId),
        previous_response_id: found.text(Field::PreviousResponseId),
        usage,
        time_to_first_chunk_seconds: time(Field::FirstChunkSeconds)
            .or_else(|| Some(time(Field::FirstChunkMillis)? / 1_000.0)),
        finish_reason: found.document(Field::FinishReason).map(finish_reason).unwrap_or_default(),
        side_call: found.has_trait(|rule| rule.side_call),
        ends_call: found.has_trait(|rule| rule.ends_call),
        by_provider_client: found.has_trait(|rule| rule.provider_client),
        ..Call::default()
    };
    billing::read(found, &mut call);
    Some(call)
}

fn has_usage_object(found: &Found<'_, '_>) -> bool {
    found.has(Field::UsageObject) || found.has(Field::ProviderUsage)
}

/// The first reason of one or many, in the conventions' spelling.
fn finish_reason(reasons: Node<'_>) -> String {
    let mut reason =
        name_of(if reasons.is_list() { reasons.items().first().copied().unwrap_or(reasons) } else { reasons });
    reason.make_ascii_lowercase();
    match reason.as_str() {
        "tool_calls" | "tool-calls" | "tool_use" | "function_call" => "tool_call".into(),
        "end_turn" | "stop_sequence" => "stop".into(),
        "max_tokens" => "length".into(),
        "content-filter" => "content_filter".into(),
        _ => reason,
    }
}

fn fill(target: &mut String, object: &Object<'_>, keys: &[&str]) {
    if target.is_empty() {
        *target = object.first(keys).map(name_of).unwrap_or_default();
    }
}

/// Fills the gaps from one of [`REQUEST_FIELDS`].
pub(crate) fn read_request(found: &Found<'_, '_>, field: Field, call: &mut Call) {
    let Some(document) = found.document(field) else { return };
    // A prompt may be long, so it is parsed only if it can have what is missing.
    let may_name_previous = call.previous_response_id.is_empty()
        && !matches!(document, Node::Json(json) if PREVIOUS.find(json.as_bytes()).is_none());
    let wants_model = call.request_model.is_empty() && (field == Field::Parameters || call.model().is_empty());
    let wants_tier = call.service_tier.is_empty() && field == Field::Parameters;
    if (may_name_previous || wants_model || wants_tier)
        && let Some(request) = document.object()
    {
        fill(&mut call.previous_response_id, &request, &["previous_response_id", "previousResponseId"]);
        if field != Field::Output {
            billing::assume_tier(call, request.get("service_tier"));
            fill(&mut call.request_model, &request, &["model", "model_name", "modelId"]);
        }
    }
}

/// Fills the gaps from a provider's whole response.
pub(crate) fn read_response(found: &Found<'_, '_>, call: &mut Call) {
    let Some(output) = found.document(Field::Output) else { return };
    // An agent's output may be the whole chat, with the searches of earlier turns.
    if !call.summary {
        searches::count(output, &mut call.usage);
    }
    if !call.response_id.is_empty() && call.usage.is_known() && !may_add_to_bill(output) {
        return;
    }
    let of_python = output.as_python();
    let Some(response) = of_python.as_deref().map_or(output, Node::Json).object() else { return };
    let response = wrapped_response(&response).unwrap_or(response);
    // An app's structured reply may have an `id` of its own.
    let signs = ["choices", "usage", "usage_metadata", "usageMetadata", "candidates", "object", "model_name"];
    if response.first(&signs).is_none() {
        return;
    }
    fill(&mut call.response_id, &response, &["id", "response_id", "responseId"]);
    fill(&mut call.response_model, &response, &["model", "model_name", "model_version", "modelVersion"]);
    if call.finish_reason.is_empty() {
        let choice = response.first(&["choices", "candidates"]).and_then(|choices| choices.items().first()?.object());
        let reason = choice.as_ref().unwrap_or(&response).first(&["finish_reason", "finishReason", "stop_reason"]);
        call.finish_reason = reason.map(finish_reason).unwrap_or_default();
    }
    billing::read_response(&response, call);
    if let Some(counts) = response.child(&["usage", "token_usage", "usage_metadata", "usageMetadata"]) {
        billing::read_usage_object(&counts, call);
        call.usage.complete_from(&usage::of_provider(&counts));
    }
}

/// Whether a response may have more of the usage than the span's own counts. It is parsed only then.
fn may_add_to_bill(response: Node<'_>) -> bool {
    !matches!(response, Node::Json(json) if USAGE.find(json.as_bytes()).is_none())
}

/// A framework's own result keeps what the provider answered as `response_metadata` or `meta`, in its first generation if it
/// lists several.
fn wrapped_response<'a>(result: &Object<'a>) -> Option<Object<'a>> {
    let Some(generations) = result.get("generations") else {
        let with_usage = || result.child(&["meta"]).filter(|meta| meta.get("usage").is_some());
        return result.child(&["response_metadata"]).or_else(with_usage);
    };
    let of_message = || {
        let generation = generations.items().first()?.items().first()?.object()?;
        let message = generation.child(&["message"])?;
        message.child(&["kwargs", "data"]).unwrap_or(message).child(&["response_metadata"])
    };
    let has_id = |metadata: &Object<'_>| metadata.get("id").is_some();
    result.child(&["llm_output"]).filter(has_id).or_else(of_message)
}
