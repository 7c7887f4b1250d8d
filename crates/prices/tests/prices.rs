#![cfg(test)]

use std::time::{Duration, Instant};

use spanloom_model::cost::{Cost, CostSource};
use spanloom_model::facts::Call;
use spanloom_model::usage::{Usage, UsageKind};
use spanloom_model::{Nanos, Tenant};
use spanloom_prices::{BilledCall, CountedFor, PricePaths, Prices, PricesError, RateUnit};
use tempfile::NamedTempFile;

fn time(text: &str) -> Nanos {
    Nanos::parse(text).unwrap()
}

fn call(provider: &str, model: &str, input: u64, output: u64) -> Call {
    let usage = Usage { input: Some(input), output: Some(output), ..Usage::default() };
    Call { provider: provider.into(), request_model: model.into(), usage, ..Call::default() }
}

fn listed() -> Prices {
    Prices::load(&PricePaths::default()).unwrap()
}

fn billed<'a>(tenant: &'a Tenant, facts: &'a Call, at: Nanos) -> BilledCall<'a> {
    BilledCall { tenant, facts, at, is_chat: true, counted_for: CountedFor::OneCall, has_failed: false }
}

fn usd(prices: &mut Prices, call: &Call, at: Nanos) -> Option<f64> {
    prices.cost(billed(&Tenant::default(), call, at)).map(|cost| cost.usd)
}

fn list_cost(call: &Call) -> Option<f64> {
    usd(&mut listed(), call, time("2026-01-15T12:00:00Z"))
}

/// The dollars, and then the source or the reasons for an estimate. Empty if there is no cost.
fn in_words(cost: Option<Cost>) -> String {
    match cost {
        None => String::new(),
        Some(Cost { usd, source: CostSource::Estimate, estimate_reasons }) => format!("{usd} {estimate_reasons:?}"),
        Some(Cost { usd, source, .. }) => format!("{usd} {}", source.name()),
    }
}

fn told(prices: &mut Prices, call: &Call) -> String {
    in_words(prices.cost(billed(&Tenant::default(), call, time("2026-11-15T12:00:00Z"))))
}

fn file(text: &str) -> NamedTempFile {
    let file = NamedTempFile::new().unwrap();
    std::fs::write(&file, text).unwrap();
    file
}

fn load(yaml: &str) -> Result<Prices, PricesError> {
    let file = file(yaml);
    Prices::load(&PricePaths { general: Some(file.path().into()), ..PricePaths::default() })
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
    let mut prices = listed();
    let o3 = call("openai", "o3", 1_000, 0);
    assert_eq!(usd(&mut prices, &o3, time("2025-06-09T23:59:59Z")), Some(0.01));
    assert_eq!(usd(&mut prices, &o3, time("2025-06-10T00:00:00Z")), Some(0.002));
    assert_eq!(list_cost(&call("gcp.gemini", "gemini-2.5-pro", 100_000, 0)), Some(0.125));
    assert_eq!(list_cost(&call("gcp.gemini", "gemini-2.5-pro", 300_000, 0)), Some(0.75));
    assert!(usd(&mut prices, &call("openai", "o3", u64::MAX, u64::MAX), Nanos(u64::MAX)).unwrap().is_finite());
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
            .map(|at| usd(&mut prices, &call(provider, model, 1_000_000, 0), time(at)))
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
    let mut cost = |provider, model| usd(&mut prices, &call(provider, model, 1_000_000, 0), Nanos(0));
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
        ("models:\n  - {model: a, input_mtok: 1}".into(), "`output_mtok` is missing"),
        ("models:\n  - {model: a}".into(), "`input_mtok` is missing"),
        ("models:\n  - {model: a, request: 1, host: 'https://a.example'}".into(), "no scheme"),
        (format!("models:{entry}{entry}"), "line 3 prices the same calls as line 2"),
    ];
    for (yaml, cause) in cases {
        let error = load(&yaml).err().unwrap().to_string();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn the_model_is_priced_where_it_was_served_and_a_guess_says_so() {
    // The provider, the host, the model that was asked for and then the one that answered. A million tokens of input.
    let cases = [
        ("openai", "api.openai.com", "gpt-4o", "2.5 list"),
        ("openai", "api.groq.com", "openai/gpt-oss-120b", "0.15 list"),
        ("openai", "api.groq.com", "deepseek-v9", ""),
        ("openai", "eastus2.api.cognitive.microsoft.com", "my-deployment gpt-4o", "2.5 list"),
        ("openai", "127.0.0.1", "gpt-4o", "2.5 list"),
        ("openai", "llm.example.com", "gpt-4o", "2.5 [MakersPrice]"),
        ("openai", "gateway.ai.svc", "groq/llama-3.3-70b-versatile", "0.59 list"),
        ("", "", "gpt-4o", "2.5 [MakersPrice]"),
        ("gcp.gemini", "", "gpt-4.1-mini", "0.4 [MakersPrice]"),
        ("anthropic", "", "us.anthropic.claude-haiku-4-5-20251001-v1:0", "1.1 list"),
        (
            "",
            "",
            "arn:aws:bedrock:us-east-1:1:inference-profile/eu.anthropic.claude-haiku-4-5-20251001-v1:0",
            "1.1 list",
        ),
        ("aws.bedrock", "", "global.anthropic.claude-haiku-4-5-20251001-v1:0 claude-haiku-4-5-20251001", "1 list"),
        ("aws.bedrock", "", "nova-pro-v1:0", "0.8 list"),
        ("aws.bedrock", "", "llama3-3-70b-instruct-v1:0", "0.72 list"),
        ("aws.bedrock", "", "us.anthropic.claude-haiku-4-5-20251001-v1:0 gpt-4o", "2.5 [MakersPrice]"),
        ("gcp.vertex_ai", "", "projects/p/locations/l/publishers/google/models/gemini-2.5-flash", "0.3 list"),
        ("anthropic", "", "claude-opus-5[1m]", "5 list"),
        ("openai", "", "ft:gpt-4.1-mini-2025-04-14:shop::Bx7", "0.8 list"),
        ("azure.ai.openai", "", "gpt-4.1-mini-2025-04-14.ft-0ab3", "0.8 [MakersPrice]"),
        ("openai", "", "gpt-4o gpt-4o-2031-01-01", "2.5 list"),
        ("openai", "", "gpt-4o house-model", "2.5 [RelatedModel]"),
        ("openai", "localhost", "deepseek-chat", ""),
        ("openai", "10.0.3.7", "openai/gpt-oss-20b", ""),
        ("openai", "vllm.ml.svc.cluster.local", "mistralai/mistral-small", ""),
        ("openai", "", "deepseek-r1:8b", ""),
        ("hosted_vllm", "", "deepseek-r1", ""),
        ("litellm", "", "ollama_chat/deepseek-r1 deepseek-r1", ""),
    ];
    let mut prices = listed();
    for (provider, host, models, wanted) in cases {
        let (asked, answered) = models.split_once(' ').unwrap_or((models, ""));
        let call = Call {
            server_address: host.into(),
            response_model: answered.into(),
            ..call(provider, asked, 1_000_000, 0)
        };
        assert_eq!(told(&mut prices, &call), wanted, "{provider} {host} {models}");
    }
}

#[test]
fn a_tier_has_the_lists_rate_or_else_an_estimate() {
    let cases = [
        ("openai", "gpt-5", "default", "2026-11-01", "1.25 list"),
        ("openai", "gpt-5", "flex", "2026-11-01", "0.625 list"),
        ("openai", "gpt-5", "priority", "2026-11-01", "2.5 list"),
        ("openai", "gpt-5", "priority", "2026-01-01", "2.5 [TierRate]"),
        ("anthropic", "claude-haiku-4-5", "batch", "2026-11-01", "0.5 list"),
        ("azure.ai.openai", "gpt-5", "batch", "2026-11-01", "0.625 [TierRate]"),
        ("anthropic", "claude-haiku-4-5", "priority", "2026-11-01", "1 [TierRate]"),
    ];
    for (provider, model, tier, day, wanted) in cases {
        let call = Call { service_tier: tier.into(), ..call(provider, model, 1_000_000, 0) };
        let cost = listed().cost(billed(&Tenant::default(), &call, time(&format!("{day}T00:00:00Z"))));
        assert_eq!(in_words(cost), wanted, "{model} {tier} {day}");
    }
}

#[test]
fn what_is_no_text_token_has_its_own_rate() {
    let with = |provider, model, usage| Call { usage, ..call(provider, model, 0, 0) };
    let tokens = Usage { input: Some(1_000), output: Some(0), ..Usage::default() };
    let cases = [
        // 200 of text at $4, 300 of audio at $32 and 500 of cached audio at $0.40 a million.
        (
            with(
                "openai",
                "gpt-realtime",
                Usage { input_audio: Some(800), cache_read: Some(500), cache_audio_read: Some(500), ..tokens },
            ),
            "0.0106 list",
        ),
        (with("openai", "whisper-1", Usage { input_audio_seconds: Some(60), ..Usage::default() }), "0.006 list"),
        (with("openai", "tts-1", Usage { input_characters: Some(1_000), ..Usage::default() }), "0.015 list"),
        (with("anthropic", "claude-haiku-4-5", Usage { web_searches: Some(2), ..tokens }), "0.021 list"),
        (with("anthropic", "claude-haiku-4-5", Usage { code_executions: Some(2), ..tokens }), "0.001 [UnpricedUsage]"),
        (with("anthropic", "claude-haiku-4-5", Usage { output: None, ..tokens }), "0.001 [PartialUsage]"),
    ];
    for (call, wanted) in cases {
        assert_eq!(told(&mut listed(), &call), wanted, "{call:?}");
    }
}

#[test]
fn a_sum_of_calls_is_no_long_prompt() {
    let call = call("gcp.gemini", "gemini-2.5-pro", 1_000_000, 0);
    let cost = listed().cost(BilledCall {
        counted_for: CountedFor::SeveralCalls,
        ..billed(&Tenant::default(), &call, time("2026-11-01T00:00:00Z"))
    });
    assert_eq!(in_words(cost), "1.25 [SummedUsage]");
}

#[test]
fn the_file_comes_before_the_list_and_the_list_before_the_sender() {
    let mut prices = load("models: [{model: gpt-4o, input_mtok: 2, output_mtok: 8}]").unwrap();
    let reported = |provider, model, usd| Call { reported_cost: Some(usd), ..call(provider, model, 1_000_000, 0) };
    let cases = [
        (reported("openai", "gpt-4o", 9.0), "2 price_file"),
        (reported("openai", "gpt-4o-mini", 9.0), "0.15 list"),
        (reported("openai", "house-model", 9.0), "9 reported"),
        (reported("openai", "house-model", 0.0), ""),
        (Call { usage: Usage::default(), ..reported("openai", "gpt-4o", 9.0) }, "9 reported"),
        (
            Call { server_address: "reseller.example.com".into(), ..reported("openai", "gpt-4o-mini", 9.0) },
            "9 reported",
        ),
        (Call { cache_hit: true, ..reported("openai", "gpt-4o", 9.0) }, "0 reported"),
        // A fallback answered, which the entry for the model that was asked for does not cover.
        (Call { response_model: "gpt-4o-mini".into(), ..reported("openai", "gpt-4o", 9.0) }, "0.15 list"),
    ];
    for (call, wanted) in cases {
        assert_eq!(told(&mut prices, &call), wanted, "{call:?}");
    }
}

#[test]
fn an_entry_can_be_for_one_host_tier_or_length_of_prompt() {
    let mut prices = load(
        "models:
  - {model: house, input_mtok: 1, output_mtok: 0}
  - {model: house, service_tier: batch, input_mtok: 2, output_mtok: 0}
  - {model: house, host: '*.eu.example.com', input_mtok: 3, output_mtok: 0}
  - {model: house, input_tokens_above: 1000000, input_mtok: 4, output_mtok: 0}
  - {model: painter, request: 0.04}",
    )
    .unwrap();
    let house = call("", "house", 1_000_000, 0);
    let cases = [
        (house.clone(), "1 price_file"),
        (Call { service_tier: "batch".into(), ..house.clone() }, "2 price_file"),
        (Call { service_tier: "flex".into(), ..house.clone() }, "1 [TierRate]"),
        (Call { server_address: "llm.eu.example.com".into(), ..house }, "3 price_file"),
        (call("", "house", 2_000_000, 0), "8 price_file"),
        (Call { usage: Usage::default(), ..call("", "painter", 0, 0) }, "0.04 price_file"),
    ];
    for (call, wanted) in cases {
        assert_eq!(told(&mut prices, &call), wanted, "{call:?}");
    }
}

#[test]
fn an_entry_covers_other_spellings_of_its_model_and_provider_but_no_other_model() {
    let mut prices = load(
        "models:
  - {model: gpt-4o, input_mtok: 1, output_mtok: 0}
  - {model: gpt-4o, provider: azure, input_mtok: 2, output_mtok: 0}
  - {model: gpt-4o-2024-11*, input_mtok: 3, output_mtok: 0}
  - {model: gpt-4.1, provider: openai, input_mtok: 4, output_mtok: 0}
  - {model: house, provider: bedrock, input_mtok: 6, output_mtok: 0}",
    )
    .unwrap();
    for (provider, model, wanted) in [
        ("litellm", "openai/gpt-4o", "1 price_file"),
        ("openai", "gpt-4o-2024-08-06", "1 price_file"),
        ("azure.ai.openai", "gpt-4o", "2 price_file"),
        ("openai", "gpt-4o-2024-11-20", "3 price_file"),
        ("aws.bedrock", "house", "6 price_file"),
        ("openai", "gpt-4o-mini", "0.15 list"),
        ("azure.ai.openai", "gpt-4.1", "2 list"),
    ] {
        assert_eq!(told(&mut prices, &call(provider, model, 1_000_000, 0)), wanted, "{provider} {model}");
    }
}

#[test]
fn a_tools_fee_and_the_tokens_may_come_from_different_places() {
    let mut prices = load(
        "models:
  - {model: claude-haiku-4-5, input_mtok: 2, output_mtok: 0}
  - {model: gpt-4o-mini, web_searches_kcount: 500}",
    )
    .unwrap();
    for (provider, model, wanted) in
        [("anthropic", "claude-haiku-4-5", "2.02 price_file"), ("openai", "gpt-4o-mini", "1.15 price_file")]
    {
        let mut call = call(provider, model, 1_000_000, 0);
        call.usage.web_searches = Some(2);
        assert_eq!(told(&mut prices, &call), wanted, "{model}");
    }
}

#[test]
fn a_region_that_the_list_lacks_or_a_server_that_may_be_the_users_own_gives_an_estimate() {
    for (provider, host, model, wanted) in [
        ("", "", "us.amazon.nova-pro-v1:0", "list"),
        ("", "", "eu.amazon.nova-pro-v1:0", "[OtherRegion]"),
        ("", "", "eu.anthropic.claude-haiku-4-5-20251001-v1:0", "list"),
        ("", "", "us-gov.anthropic.claude-haiku-4-5-20251001-v1:0", "[OtherRegion]"),
        ("litellm", "", "azure/eu/gpt-4o", "[OtherRegion]"),
        ("deepseek", "gpu.internal", "deepseek-chat", "[MakersPrice]"),
    ] {
        let call = Call { server_address: host.into(), ..call(provider, model, 1_000, 0) };
        let told = told(&mut listed(), &call);
        assert!(told.ends_with(wanted), "{model}: {told}");
    }
}

#[test]
fn a_file_can_give_every_kind_its_rate() {
    for &kind in UsageKind::ALL {
        let mut rates = serde_json::json!({"model": "house", "input_mtok": 0, "output_mtok": 0});
        rates[RateUnit::rate_name(kind)] = 7.into();
        let mut prices = load(&format!("models: [{rates}]")).unwrap();
        let usage = Usage::from_fn(|whole| Some(if kind.counts_in(whole) { RateUnit::of(kind).per as u64 } else { 0 }));
        assert_eq!(told(&mut prices, &Call { usage, ..call("", "house", 0, 0) }), "7 price_file", "{kind:?}");
    }
}

#[test]
fn a_projects_file_and_a_newer_list_apply_and_are_read_again() {
    let entry = |model, rate| format!("models: [{{model: {model}, input_mtok: {rate}, output_mtok: 0}}]");
    let list = |rate| {
        format!(
            r#"[{{"id": "openai", "name": "OpenAI", "api_pattern": "x", "models":
                [{{"id": "gpt-9", "match": {{"equals": "gpt-9"}}, "prices": {{"input_mtok": {rate}}}}}]}}]"#
        )
    };
    let [general, of_shop, newer] = [entry("'house*'", 1), entry("house-a", 2), list(3)].map(|text| file(&text));
    let by_project = [("shop".into(), of_shop.path().into())].into();
    let paths = PricePaths { general: Some(general.path().into()), by_project, list: Some(newer.path().into()) };
    let mut prices = Prices::load(&paths).unwrap();
    let mut wait_for = |wanted: [f64; 4]| {
        let deadline = Instant::now() + Duration::from_secs(60);
        loop {
            prices.refresh();
            let found = [("bank", "house-a"), ("shop", "house-a"), ("shop", "house-b"), ("shop", "gpt-9")].map(
                |(project, model)| {
                    prices
                        .cost(billed(&Tenant::new("acme", project), &call("openai", model, 1_000_000, 0), Nanos(0)))
                        .unwrap()
                        .usd
                },
            );
            if found == wanted {
                return;
            }
            assert!(Instant::now() < deadline, "{found:?} is not {wanted:?}");
            std::thread::park_timeout(Duration::from_millis(20));
        }
    };
    wait_for([1.0, 2.0, 1.0, 3.0]);
    std::fs::write(&general, "models: [").unwrap();
    std::fs::write(&of_shop, entry("house-a", 4)).unwrap();
    std::fs::write(&newer, list(5)).unwrap();
    wait_for([1.0, 4.0, 1.0, 5.0]);

    std::fs::write(&newer, "[]").unwrap();
    let error = Prices::load(&PricePaths { list: paths.list, ..PricePaths::default() }).err().unwrap().to_string();
    assert!(error.starts_with("the price list") && error.contains("no models"), "{error}");
    let cut = file("[{\n");
    let error = Prices::load(&PricePaths { list: Some(cut.path().into()), ..PricePaths::default() }).err().unwrap();
    assert!(error.to_string().contains("line 2"), "{error}");
}
