//! Token counts.

use spanloom_model::usage::{Usage, UsageKind};

use crate::field::Field;
use crate::node::{Node, Object};

/// Beyond any real call, and small enough that sums cannot overflow.
const MAX_TOKENS: f64 = 1e12;

pub(crate) fn field_of(kind: UsageKind) -> Field {
    match kind {
        UsageKind::Input => Field::InputTokens,
        UsageKind::Output => Field::OutputTokens,
        UsageKind::CacheRead => Field::CacheReadTokens,
        UsageKind::CacheWrite => Field::CacheWriteTokens,
        UsageKind::Reasoning => Field::ReasoningTokens,
        UsageKind::CacheWrite1h => Field::CacheWrite1hTokens,
        UsageKind::InputAudio => Field::InputAudioTokens,
        UsageKind::InputImage => Field::InputImageTokens,
        UsageKind::InputVideo => Field::InputVideoTokens,
        UsageKind::CacheAudioRead => Field::CacheAudioReadTokens,
        UsageKind::CacheImageRead => Field::CacheImageReadTokens,
        UsageKind::OutputAudio => Field::OutputAudioTokens,
        UsageKind::OutputImage => Field::OutputImageTokens,
        UsageKind::OutputVideo => Field::OutputVideoTokens,
        UsageKind::OutputCitation => Field::OutputCitationTokens,
        UsageKind::WebSearches => Field::WebSearches,
        UsageKind::StorageSearches => Field::StorageSearches,
        UsageKind::SocialSearches => Field::SocialSearches,
        UsageKind::RerankSearches => Field::RerankSearches,
        UsageKind::CodeExecutions => Field::CodeExecutions,
        UsageKind::AudioSeconds => Field::AudioSeconds,
        UsageKind::InputAudioSeconds => Field::InputAudioSeconds,
        UsageKind::OutputAudioSeconds => Field::OutputAudioSeconds,
        UsageKind::InputCharacters => Field::InputCharacters,
        UsageKind::InputPixels => Field::InputPixels,
        UsageKind::InputTextMessages => Field::InputTextMessages,
        UsageKind::InputDocumentPages => Field::InputDocumentPages,
        UsageKind::InputAnnotatedDocumentPages => Field::InputAnnotatedDocumentPages,
    }
}

/// Reads an object of counts, which may be JSON, a map or Python's text for a dict.
#[inline]
pub(crate) fn read_object<T>(counts: Option<Node<'_>>, read: impl FnOnce(&Object<'_>) -> T) -> Option<T> {
    let value = counts?.to_value();
    match Node::python_as_json(value) {
        Some(json) => Some(read(&Node::Json(&json).object()?)),
        None => Some(read(&Node::document(value).object()?)),
    }
}

pub(crate) fn count(node: Node<'_>) -> Option<u64> {
    node.number().filter(|number| (0.0..=MAX_TOKENS).contains(number)).map(|number| number.round() as u64)
}

pub(crate) fn first(counts: &Object<'_>, keys: &[&str]) -> Option<u64> {
    keys.iter().find_map(|key| count(counts.get(key)?))
}

/// The first count that the child has, if there is such a child.
fn detail(details: Option<&Object<'_>>, keys: &[&str]) -> Option<u64> {
    first(details?, keys)
}

/// Reads a usage object under any provider's names, with its totals as they stand.
pub(crate) fn as_written(counts: &Object<'_>) -> Usage {
    let input_details = counts.child(&["prompt_tokens_details", "input_tokens_details", "input_token_details"]);
    let output_details = counts.child(&["completion_tokens_details", "output_tokens_details", "output_token_details"]);
    let (input_details, output_details) = (input_details.as_ref(), output_details.as_ref());
    let cached_details = input_details.and_then(|details| details.child(&["cached_tokens_details"]));
    let lifetimes = counts.child(&["cache_creation"]);
    let lifetimes = lifetimes.or_else(|| input_details?.child(&["cache_creation_token_details"]));
    let tools = counts.child(&["server_tool_use"]);
    let mut usage = Usage {
        input: first(
            counts,
            &["input_tokens", "prompt_tokens", "inputTokens", "promptTokens", "prompt_token_count", "promptTokenCount"],
        ),
        output: first(counts, &["output_tokens", "completion_tokens", "outputTokens", "completionTokens"])
            .or_else(|| first(counts, &["candidates_token_count", "candidatesTokenCount"])),
        cache_read: detail(input_details, &["cached_tokens", "cache_read", "flex_cache_read", "priority_cache_read"])
            .or_else(|| first(counts, &["cache_read_input_tokens", "cacheReadInputTokens", "cache_read_tokens"]))
            .or_else(|| first(counts, &["cached_content_token_count", "cachedContentTokenCount"]))
            .or_else(|| first(counts, &["prompt_cache_hit_tokens"])),
        cache_write: detail(input_details, &["cache_write_tokens", "cache_creation"]).or_else(|| {
            first(counts, &["cache_creation_input_tokens", "cacheCreationInputTokens", "cacheWriteInputTokens"])
                .or_else(|| first(counts, &["cache_write_tokens"]))
        }),
        reasoning: detail(output_details, &["reasoning_tokens", "reasoning", "flex_reasoning", "priority_reasoning"])
            .or_else(|| thoughts(counts))
            .or_else(|| first(counts, &["reasoning_tokens"])),
        cache_write_1h: detail(lifetimes.as_ref().or(input_details), &["ephemeral_1h_input_tokens"])
            .or_else(|| first(counts, &["cache_creation_input_tokens_above_1hr"])),
        input_audio: detail(input_details, &["audio_tokens", "audio"]),
        input_image: detail(input_details, &["image_tokens", "image"]),
        input_video: detail(input_details, &["video_tokens"]),
        cache_audio_read: detail(cached_details.as_ref(), &["audio_tokens"]),
        cache_image_read: detail(cached_details.as_ref(), &["image_tokens"]),
        output_audio: detail(output_details, &["audio_tokens", "audio"]),
        output_image: detail(output_details, &["image_tokens", "image"]),
        web_searches: detail(tools.as_ref().or(input_details), &["web_search_requests"])
            .or_else(|| first(counts, &["num_search_queries"])),
        input_audio_seconds: first(counts, &["seconds", "prompt_audio_seconds"]),
        input_document_pages: first(counts, &["pages_processed"]),
        ..Usage::default()
    };
    // A framework that splits cache writes by lifetime may set their sum to zero.
    let short_lived = detail(input_details, &["ephemeral_5m_input_tokens"]).unwrap_or(0);
    let by_lifetime = short_lived + usage.cache_write_1h.unwrap_or(0);
    usage.cache_write = usage.cache_write.max((by_lifetime > 0).then_some(by_lifetime));
    add_modalities(counts, &mut usage);
    usage
}

/// Gemini lists its counts by modality, as in `"promptTokensDetails": [{"modality": "AUDIO", "tokenCount": 9}]`.
fn add_modalities(counts: &Object<'_>, usage: &mut Usage) {
    use UsageKind::*;
    type KindOfModality<'a> = (&'a str, UsageKind);
    let lists: [(&[&str], &[KindOfModality<'_>]); 3] = [
        (
            &["prompt_tokens_details", "promptTokensDetails"],
            &[("AUDIO", InputAudio), ("IMAGE", InputImage), ("VIDEO", InputVideo)],
        ),
        (&["cache_tokens_details", "cacheTokensDetails"], &[("AUDIO", CacheAudioRead), ("IMAGE", CacheImageRead)]),
        (
            &["candidates_tokens_details", "candidatesTokensDetails"],
            &[("AUDIO", OutputAudio), ("IMAGE", OutputImage), ("VIDEO", OutputVideo)],
        ),
    ];
    for (keys, kinds) in lists {
        for entry in counts.first(keys).map(Node::items).unwrap_or_default().into_iter().filter_map(Node::object) {
            let modality = entry.text(&["modality"]).unwrap_or_default();
            if let Some((_, kind)) = kinds.iter().find(|(name, _)| modality.ends_with(name)) {
                usage.set(*kind, first(&entry, &["token_count", "tokenCount"]));
            }
        }
    }
}

fn thoughts(counts: &Object<'_>) -> Option<u64> {
    first(counts, &["thoughts_token_count", "thoughtsTokenCount"])
}

/// Reads a provider's own usage object. Anthropic and Bedrock count cache apart. Gemini counts apart its thoughts and
/// what its own tools add to the prompt, and xAI its reasoning, which the object's total shows.
pub(crate) fn of_provider(counts: &Object<'_>) -> Usage {
    let mut usage = as_written(counts);
    let total = first(counts, &["total_tokens", "totalTokens"]);
    if counts.first(&["prompt_tokens", "input_tokens_details", "input_token_details"]).is_none() {
        let apart = [
            "cache_read_input_tokens",
            "cache_creation_input_tokens",
            "cacheReadInputTokens",
            "cacheWriteInputTokens",
            "tool_use_prompt_token_count",
            "toolUsePromptTokenCount",
        ];
        let more: u64 = apart.iter().filter_map(|key| first(counts, &[key])).sum();
        usage.input = usage.input.map(|input| input + more);
    }
    if let Some(thoughts) = thoughts(counts) {
        usage.output = Some(usage.output.unwrap_or(0) + thoughts);
    } else if let Some(total) = total {
        crate::totals::add_left_out_parts(&mut usage, total);
    }
    usage
}
