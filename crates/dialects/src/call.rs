//! What a span says about a call to a model, including what is buried in the JSON of its request and response.

use std::sync::LazyLock;

use memchr::memmem::Finder;
use spanloom_model::facts::{Call, Operation, Usage};

use crate::dialect::Field;
use crate::node::{Node, Object};
use crate::operation::Classified;
use crate::vocabulary::{Found, name_of};
use crate::{provider, usage};

static PREVIOUS: LazyLock<Finder<'static>> = LazyLock::new(|| Finder::new("\"previous"));

pub(crate) fn read(found: &Found<'_, '_>, classified: Classified) -> Option<Call> {
    let count = |field| found.value(field).and_then(|value| usage::count(Node::Value(value)));
    let usage = Usage {
        input: count(Field::InputTokens),
        output: count(Field::OutputTokens),
        cache_read: count(Field::CacheReadTokens),
        cache_write: count(Field::CacheWriteTokens),
        reasoning: count(Field::ReasoningTokens),
    };
    let has_result = usage.is_known() || found.has(Field::ResponseId);
    let calls_model = classified.operation.is_inference() || classified.operation == Operation::Embeddings;
    let may_sum_up = match classified.operation {
        Operation::InvokeAgent => has_result,
        Operation::None | Operation::CreateAgent => false,
        _ => usage.input.unwrap_or(0) > 0 || usage.output.unwrap_or(0) > 0,
    };
    if !calls_model && !may_sum_up {
        return None;
    }
    let seconds = |field, unit: f64| Some(found.value(field)?.as_number()? * unit).filter(|seconds| *seconds >= 0.0);
    let mut call = Call {
        summary: !calls_model || (classified.guessed && !has_result),
        provider: provider::standard_name(found.text(Field::Provider)),
        request_model: found.text(Field::RequestModel),
        response_model: found.text(Field::ResponseModel),
        response_id: found.text(Field::ResponseId),
        previous_response_id: found.text(Field::PreviousResponseId),
        usage,
        time_to_first_chunk_seconds: seconds(Field::FirstChunkSeconds, 1.0).or(seconds(Field::FirstChunkMillis, 0.001)),
        finish_reason: found.document(Field::FinishReason).map(finish_reason).unwrap_or_default(),
        content_in_logs: false,
    };
    if calls_model {
        read_response(found, &mut call);
        read_request(found, &mut call);
    }
    Some(call)
}

/// The first reason of one or many, in the conventions' spelling.
pub(crate) fn finish_reason(reasons: Node<'_>) -> String {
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

fn read_request(found: &Found<'_, '_>, call: &mut Call) {
    for field in [Field::Parameters, Field::RawInput, Field::RawOutput] {
        let Some(document) = found.document(field) else { continue };
        let may_name_previous = call.previous_response_id.is_empty()
            && !matches!(document, Node::Json(json) if PREVIOUS.find(json.as_bytes()).is_none());
        let wants_model = call.request_model.is_empty() && (field == Field::Parameters || call.model().is_empty());
        if (may_name_previous || wants_model)
            && let Some(request) = document.object()
        {
            fill(&mut call.previous_response_id, &request, &["previous_response_id", "previousResponseId"]);
            if field != Field::RawOutput {
                fill(&mut call.request_model, &request, &["model", "model_name", "modelId"]);
            }
        }
    }
}

fn read_response(found: &Found<'_, '_>, call: &mut Call) {
    if !call.response_id.is_empty() && call.usage.is_known() {
        return;
    }
    let Some(response) = found.document(Field::RawOutput).and_then(Node::object) else { return };
    let response = langchain_metadata(&response).unwrap_or(response);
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
    if !call.usage.is_known()
        && let Some(counts) = response.child(&["usage", "token_usage", "usage_metadata", "usageMetadata"])
    {
        call.usage = usage::of_provider(&counts);
    }
}

/// LangChain keeps what the provider answered in the message of its first generation.
fn langchain_metadata<'a>(result: &Object<'a>) -> Option<Object<'a>> {
    let Some(generations) = result.get("generations") else { return result.child(&["response_metadata"]) };
    let of_message = || {
        let generation = generations.items().first()?.items().first()?.object()?;
        let message = generation.child(&["message"])?;
        message.child(&["kwargs", "data"]).unwrap_or(message).child(&["response_metadata"])
    };
    let has_id = |metadata: &Object<'_>| metadata.get("id").is_some();
    result.child(&["llm_output"]).filter(has_id).or_else(of_message)
}
