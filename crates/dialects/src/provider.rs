//! Providers, under the names of the conventions.

/// A name stands for itself and for whatever follows it after a dot, as in the AI SDK's `openai.chat`.
const NAMES: &[(&str, &[&str])] = &[
    ("openai", &["openai", "text-completion-openai"]),
    ("anthropic", &["anthropic"]),
    ("azure.ai.inference", &["azure.ai.inference", "az.ai.inference", "azure_ai"]),
    ("azure.ai.openai", &["azure", "az.ai.openai", "azure_openai", "azure-openai"]),
    ("aws.bedrock", &["aws", "aws_bedrock", "bedrock", "bedrock_converse", "amazon-bedrock", "amazon_bedrock"]),
    ("gcp.vertex_ai", &["vertex_ai", "vertexai", "vertex", "google.vertex", "google-vertex", "google_vertexai"]),
    ("gcp.gemini", &["gemini", "google.generative-ai", "google-gla", "google_genai"]),
    ("gcp.gen_ai", &["google"]),
    ("mistral_ai", &["mistral", "mistralai"]),
    ("x_ai", &["xai"]),
    ("ibm.watsonx.ai", &["watsonx"]),
    // Frameworks that write their own name where the provider belongs.
    ("", &["gcp.vertex.agent", "strands-agents", "langchain", "litellm"]),
];

const API_SUFFIXES: &[&str] = &[".chat", ".responses", ".messages", ".completion", ".embedding", ".embeddings"];

pub(crate) fn standard_name(mut name: String) -> String {
    name.make_ascii_lowercase();
    let is = |alias: &&str| name.strip_prefix(alias).is_some_and(|rest| rest.is_empty() || rest.starts_with('.'));
    match NAMES.iter().find(|(_, aliases)| aliases.iter().any(is)) {
        Some((standard, _)) if *standard == name => name,
        Some((standard, _)) => (*standard).into(),
        None => API_SUFFIXES.iter().find_map(|suffix| name.strip_suffix(suffix)).map(String::from).unwrap_or(name),
    }
}
