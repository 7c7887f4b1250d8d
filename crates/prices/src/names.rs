//! What the names of hosts, providers and models tell. All are in lower case.

use std::net::IpAddr;

/// Servers that run models on the user's own hardware.
const SELF_HOSTED: &[&str] = &[
    "ollama",
    "vllm",
    "sglang",
    "lmstudio",
    "lm_studio",
    "lm-studio",
    "llamacpp",
    "llama_cpp",
    "llama.cpp",
    "llamafile",
    "gpt4all",
    "localai",
    "triton",
    "xinference",
    "oobabooga",
    "docker_model_runner",
];
const PRIVATE_SUFFIXES: &[&str] =
    &[".localhost", ".local", ".internal", ".svc", ".lan", ".home.arpa", ".corp", ".intranet", ".consul", ".ts.net"];
/// What Bedrock's IDs begin with, after any region.
const BEDROCK_MAKERS: &[&str] = &[
    "amazon",
    "anthropic",
    "meta",
    "mistral",
    "cohere",
    "ai21",
    "deepseek",
    "qwen",
    "openai",
    "google",
    "nvidia",
    "writer",
];
const BEDROCK_REGIONS: &[&str] = &["us", "eu", "apac", "au", "jp", "in", "ca", "us-gov", "global"];
/// Families whose weights nobody outside their makers has.
const CLOSED_FAMILIES: &[&str] = &[
    "gpt-",
    "chatgpt-",
    "o1",
    "o3",
    "o4",
    "ft:",
    "text-embedding-",
    "tts-1",
    "whisper-1",
    "dall-e",
    "codex-",
    "claude",
    "gemini",
    "grok",
];

/// Whether a provider, or the prefix of a model such as `hosted_vllm/`, is a server on the user's own hardware.
pub(crate) fn is_self_hosted(name: &str) -> bool {
    SELF_HOSTED.iter().any(|server| name.contains(server))
}

/// Ollama writes a model's size after a colon, as in `deepseek-r1:8b`.
pub(crate) fn has_size_tag(model: &str) -> bool {
    let Some((_, tag)) = model.split_once(':') else { return false };
    let unit = tag.trim_start_matches(|character: char| character.is_ascii_digit() || ".x".contains(character));
    unit.len() < tag.len() && (unit == "b" || unit.starts_with("b-"))
}

/// Whether the host can be reached only from inside the user's own network.
pub fn is_private_host(host: &str) -> bool {
    match host.parse() {
        Ok(IpAddr::V4(address)) => {
            let is_shared = address.octets()[0] == 100 && (64..128).contains(&address.octets()[1]);
            address.is_loopback()
                || address.is_private()
                || address.is_link_local()
                || address.is_unspecified()
                || is_shared
        }
        Ok(IpAddr::V6(address)) => {
            address.is_loopback() || address.is_unique_local() || address.is_unicast_link_local()
        }
        Err(_) if host.is_empty() => false,
        Err(_) => !host.contains('.') || PRIVATE_SUFFIXES.iter().any(|suffix| host.ends_with(suffix)),
    }
}

/// Without what routers, Vertex AI and ARNs put before it.
pub(crate) fn bare(model: &str) -> &str {
    model.rsplit('/').next().unwrap_or(model)
}

pub(crate) fn is_closed(model: &str) -> bool {
    let model = bare(model);
    CLOSED_FAMILIES.iter().any(|family| model.starts_with(family)) && !model.starts_with("gpt-oss")
}

/// Whether it is in a form that only Bedrock has, such as `us.anthropic.claude-sonnet-4-6`.
pub(crate) fn is_bedrock_id(model: &str) -> bool {
    without_region(bare(model)).split_once('.').is_some_and(|(maker, _)| BEDROCK_MAKERS.contains(&maker))
}

/// Whether the name asks for a region whose prices are not the list's, which has only those of the United States and,
/// for Claude, of all other public regions.
pub(crate) fn asks_for_dearer_region(model: &str) -> bool {
    match bare(model).split_once('.').filter(|_| is_bedrock_id(model)) {
        Some(("us-gov", _)) => true,
        Some(("us" | "global", _)) => false,
        Some((region, rest)) => BEDROCK_REGIONS.contains(&region) && !rest.starts_with("anthropic."),
        None => model.starts_with("azure/eu/") || model.starts_with("azure/us/"),
    }
}

fn without_region(model: &str) -> &str {
    model.split_once('.').filter(|(region, _)| BEDROCK_REGIONS.contains(region)).map_or(model, |(_, rest)| rest)
}

/// The model of a Bedrock ID as its maker calls it: `claude-haiku-4-5` of `us.anthropic.claude-haiku-4-5-v1:0`.
pub(crate) fn outside_bedrock(model: &str) -> Option<&str> {
    let (_, name) = without_region(bare(model)).split_once('.').filter(|_| is_bedrock_id(model))?;
    Some(name.rsplit_once("-v").filter(|(_, version)| version.starts_with(['1', '2'])).map_or(name, |(name, _)| name))
}

/// Without an ending that asks for a way of serving the same model: Claude Code's `[1m]`, or OpenRouter's `:nitro`.
pub(crate) fn without_options(model: &str) -> &str {
    let model = model.split_once('[').map_or(model, |(name, _)| name);
    [":nitro", ":floor", ":online"].iter().find_map(|option| model.strip_suffix(option)).unwrap_or(model)
}

/// Azure's `gpt-4.1-mini-2025-04-14.ft-0ab3` as OpenAI would call it.
pub(crate) fn fine_tuned_as_at_openai(model: &str) -> Option<String> {
    let (base, _) = bare(model).split_once(".ft-")?;
    Some(format!("ft:{}", base.replace("gpt-35", "gpt-3.5")))
}

/// The ways in which `provider` may list the model, the most exact first.
pub(crate) fn spellings(model: &str, provider: Option<&str>) -> Vec<String> {
    let mut spellings = vec![model.to_owned()];
    spellings.extend(model.split_once('/').map(|(_, rest)| rest.to_owned()));
    let model = bare(model);
    spellings.push(model.to_owned());
    // Vertex AI writes `@` before the version.
    spellings.extend(model.split_once('@').map(|(name, _)| name.to_owned()));
    if provider == Some("aws") {
        let model = without_region(model);
        spellings.push(model.to_owned());
        // Some libraries leave the maker out, and some the version.
        for maker in BEDROCK_MAKERS {
            spellings.extend([format!("{maker}.{model}"), format!("{maker}.{model}-v1:0")]);
        }
    }
    spellings.dedup();
    spellings
}
