#![cfg(test)]

use spanloom_model::Nanos;
use spanloom_model::facts::Call;
use spanloom_model::usage::Usage;
use spanloom_prices::{Prices, PricesError};

fn time(text: &str) -> Nanos {
    Nanos::parse(text).unwrap()
}

fn call(provider: &str, model: &str, input: u64, output: u64) -> Call {
    let usage = Usage { input: Some(input), output: Some(output), ..Usage::default() };
    Call { provider: provider.into(), request_model: model.into(), usage, ..Call::default() }
}

fn list_cost(call: &Call) -> Option<f64> {
    Prices::load(None).unwrap().cost(call, time("2026-01-15T12:00:00Z"))
}

fn load(yaml: &str) -> Result<Prices, PricesError> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, yaml).unwrap();
    Prices::load(Some(file.path()))
}

#[test]
fn providers_are_found_however_libraries_spell_them() {
    let spellings = [
        ("openai", "gpt-4o-mini"),
        ("OpenAI", "GPT-4o-mini-2024-07-18"),
        ("openai.responses", "gpt-4o-mini"),
        ("azure.ai.openai", "gpt-4o-mini"),
        ("", "gpt-4o-mini"),
        ("langchain", "gpt-4o-mini"),
        ("litellm", "openai/gpt-4o-mini"),
        ("gateway", "openai:gpt-4o-mini"),
        ("openrouter", "openai/gpt-4o-mini"),
    ];
    for (provider, model) in spellings {
        assert_eq!(list_cost(&call(provider, model, 1_000, 500)), Some(0.00045), "{provider} {model}");
    }
    let others = [
        ("gcp.gen_ai", "models/gemini-2.5-flash"),
        ("gcp.vertex.agent", "gemini-2.5-flash"),
        ("x_ai", "grok-3"),
        ("xai.chat", "grok-3"),
        ("groq.chat", "llama-3.3-70b-versatile"),
        ("aws.bedrock", "us.anthropic.claude-3-5-haiku-20241022-v1:0"),
        ("mistral_ai", "mistral-large-latest"),
        ("openai", "deepseek-chat"),
        ("", "text-embedding-3-small"),
    ];
    for (provider, model) in others {
        assert!(list_cost(&call(provider, model, 1_000, 500)).is_some_and(|cost| cost > 0.0), "{provider} {model}");
    }
}

#[test]
fn what_is_unknown_has_no_cost() {
    assert_eq!(list_cost(&call("openai", "shop-llm-7", 10, 10)), None);
    assert_eq!(list_cost(&call("openai", "", 10, 10)), None);
    assert_eq!(list_cost(&call("ollama", "deepseek-r1", 10, 10)), None);
    assert_eq!(list_cost(&call("openai", "whisper-1", 10, 10)), None);
    assert_eq!(list_cost(&Call { usage: Usage::default(), ..call("openai", "gpt-4o", 0, 0) }), None);
}

#[test]
fn the_model_that_answered_comes_before_the_one_asked_for() {
    let answered_by = |model: &str| Call { response_model: model.into(), ..call("openai", "gpt-4o", 1_000, 0) };
    assert_eq!(list_cost(&answered_by("gpt-4o-mini")), Some(0.00015));
    assert_eq!(list_cost(&answered_by("deployment-7")), Some(0.0025));
}

#[test]
fn cache_tokens_have_their_own_rates_and_are_added_when_left_out() {
    for input in [3_100, 100] {
        let mut call = call("anthropic", "claude-sonnet-4-20250514", input, 10);
        (call.usage.cache_read, call.usage.cache_write) = (Some(2_000), Some(1_000));
        // 100 at $3, 2,000 at $0.30, 1,000 at $3.75 and 10 at $15 a million.
        assert_eq!(list_cost(&call), Some(0.0048));
    }
}

#[test]
fn rates_follow_the_time_of_the_call_and_the_length_of_the_prompt() {
    let mut prices = Prices::load(None).unwrap();
    let o3 = call("openai", "o3", 1_000, 0);
    assert_eq!(prices.cost(&o3, time("2025-06-09T23:59:59Z")), Some(0.01));
    assert_eq!(prices.cost(&o3, time("2025-06-10T00:00:00Z")), Some(0.002));
    assert_eq!(list_cost(&call("gcp.gemini", "gemini-2.5-pro", 100_000, 0)), Some(0.125));
    assert_eq!(list_cost(&call("gcp.gemini", "gemini-2.5-pro", 300_000, 0)), Some(0.75));
    assert!(prices.cost(&call("openai", "o3", u64::MAX, u64::MAX), Nanos(u64::MAX)).unwrap().is_finite());
}

#[test]
fn the_narrowest_and_latest_own_price_wins() {
    let mut prices = load(
        "version: 1\nmodels:
  - {model: 'shop-*', input_mtok: 1, output_mtok: 0, request: 0.5}
  - {model: Shop-LLM, input_mtok: 2, output_mtok: 0}
  - {model: shop-llm, from: 2026-03-01, input_mtok: 3, output_mtok: 0}
  - {model: shop-llm, provider: vllm, input_mtok: 0, output_mtok: 0}
  - {model: gpt-4o, from: 2026-03-01, input_mtok: 4, output_mtok: 0}",
    )
    .unwrap();
    let mut costs = |provider, model| {
        ["2026-02-28T23:59:59Z", "2026-03-01T00:00:00Z"]
            .map(|at| prices.cost(&call(provider, model, 1_000_000, 0), time(at)))
    };
    assert_eq!(costs("", "shop-embedder"), [Some(1.5); 2]);
    assert_eq!(costs("", "shop-llm"), [Some(2.0), Some(3.0)]);
    assert_eq!(costs("vllm", "shop-llm"), [Some(0.0); 2]);
    assert_eq!(costs("openai", "gpt-4o"), [Some(2.5), Some(4.0)]);
}

#[test]
fn names_keep_their_spelling_and_rates_may_be_quoted() {
    let mut prices = load(
        "version: '1'\nmodels:
  - {model: 1.10, provider: no, input_mtok: '1.5', output_mtok: \"0\", cache_read_mtok: null, request: '1'}
  - {model: 007, input_mtok: 1e1, output_mtok: 0}",
    )
    .unwrap();
    let mut cost = |provider, model| prices.cost(&call(provider, model, 1_000_000, 0), Nanos(0));
    assert_eq!([cost("no", "1.10"), cost("no", "1.1"), cost("", "007")], [Some(2.5), None, Some(10.0)]);
}

#[test]
fn a_bad_file_is_refused_with_its_cause() {
    let entry = "\n  - {model: a, input_mtok: 1, output_mtok: 1}";
    let cases = [
        ("version: 2\nrates: {}".to_owned(), "version 2"),
        ("models:\n  - {model: a, input_mtok: -1, output_mtok: 1}".into(), "line 2, \"a\": `input_mtok` must be"),
        ("version: 1.10\nmodels: []".to_owned(), "version 1.10"),
        ("models:\n  - model: a\n    input_mtok: 1,5\n    output_mtok: 1".into(), "such as 1.25 at line 3"),
        ("models:\n  - {model: a, input: 1}".into(), "unknown field `input`"),
        ("models:\n  - {model: a, from: 01/02/2026, input_mtok: 1, output_mtok: 1}".into(), "not a date"),
        (format!("models:{entry}{entry}"), "line 3 prices the same calls as line 2"),
    ];
    for (yaml, cause) in cases {
        let error = load(&yaml).err().unwrap().to_string();
        assert!(error.contains(cause), "{error}");
    }
}
