//! List prices, from `genai-prices`.
//!
//! Its calculator searches for the model on every call and does not tell its rates. So the rates are read off a few
//! trial calls and kept. A test holds the two constants that make this exact against every bundled model.

use std::time::{Duration, UNIX_EPOCH};

use genai_prices::{Calculator, PriceRequest, UsageKey};
use spanloom_model::Nanos;
use spanloom_model::usage::{Usage, UsageKind};

use crate::rates::Rates;

/// No model has a dearer tier for prompts up to this length.
const UNTIERED_INPUT: u64 = 32_000;
/// Rates change only on the hour or half hour.
const PERIOD_NANOS: u64 = 30 * 60 * 1_000_000_000;
const MAX_CACHED_PERIODS: usize = 48;
const TRIAL_TOKENS: u64 = 16_384;

/// The start of a provider's name and its ID in the price list, for names that the list's aliases miss or get wrong.
const PROVIDER_IDS: &[(&str, &str)] = &[
    ("az.ai", "azure"),
    ("azure", "azure"),
    ("aws", "aws"),
    ("gcp.", "google"),
    ("x_ai", "x-ai"),
    ("fireworks", "fireworks"),
    ("together", "together"),
];
/// These run models on the user's own hardware, where a maker's price does not apply.
const SELF_HOSTED: &[&str] = &["ollama", "vllm", "lmstudio", "lm_studio", "llamacpp", "llama_cpp", "gpt4all"];
/// Their client libraries are also used to call other providers.
const COMMON_CLIENTS: &[&str] = &["openai", "anthropic"];

pub struct ListPrice {
    provider: &'static str,
    model: String,
    rates: Vec<PeriodRates>,
}

/// The rates in one half hour, numbered from the Unix epoch.
struct PeriodRates {
    period: u64,
    rates: Rates,
}

impl ListPrice {
    /// Both names are in lower case.
    pub fn find(provider: &str, model: &str) -> Option<Self> {
        if SELF_HOSTED.iter().any(|name| provider.starts_with(name) || model.starts_with(name)) {
            return None;
        }
        let named = provider_id(provider);
        // Routers write `openai/gpt-4o`, and Google writes `models/gemini-2.5-pro`.
        let bare = model.rsplit('/').next().unwrap_or(model);
        let listed = named.and_then(|id| Self::listed(Some(id), model).or_else(|| Self::listed(Some(id), bare)));
        if listed.is_some() || named.is_some_and(|id| !COMMON_CLIENTS.contains(&id)) {
            return listed;
        }
        let routed = model.split_once(['/', ':']).and_then(|(prefix, rest)| Some((provider_id(prefix)?, rest)));
        match routed {
            Some((id, rest)) => Self::listed(Some(id), rest),
            None if bare.starts_with("text-embedding-") => Self::listed(Some("openai"), bare),
            None => Self::listed(None, model).or_else(|| Self::listed(None, bare)),
        }
    }

    fn listed(provider: Option<&str>, model: &str) -> Option<Self> {
        let usage = by_list_name(&Usage { input: Some(TRIAL_TOKENS), output: Some(TRIAL_TOKENS), ..Usage::default() });
        let mut request = PriceRequest::new(model, &usage).with_timestamp(UNIX_EPOCH);
        request.provider_id = provider;
        let price = Calculator::bundled().calculate(&request).ok()?;
        // A model that is billed by the second or the image comes out at zero, which is not its price.
        let is_priced = price.total_price > 0.0 || model.ends_with(":free");
        let provider = provider_id(&price.provider_id).filter(|_| is_priced)?;
        Some(Self { provider, model: model.into(), rates: Vec::new() })
    }

    pub fn cost(&mut self, usage: &Usage, at: Nanos) -> Option<f64> {
        if completed(usage).totals().input > UNTIERED_INPUT {
            return self.calculate(usage, at);
        }
        let period = at.0 / PERIOD_NANOS;
        if let Some(cached) = self.rates.iter().rev().find(|cached| cached.period == period) {
            return Some(cached.rates.cost(usage));
        }
        let rates = self.read_rates(at)?;
        if self.rates.len() == MAX_CACHED_PERIODS {
            self.rates.remove(0);
        }
        self.rates.push(PeriodRates { period, rates });
        Some(rates.cost(usage))
    }

    fn read_rates(&self, at: Nanos) -> Option<Rates> {
        let request = self.calculate(&Usage::default(), at)?;
        let mut rates = Rates::per_request(request);
        for &kind in UsageKind::ALL {
            let mut trial = Usage::default();
            trial.set(kind, Some(TRIAL_TOKENS));
            rates.set(kind, (self.calculate(&trial, at)? - request) / TRIAL_TOKENS as f64);
        }
        Some(rates)
    }

    fn calculate(&self, usage: &Usage, at: Nanos) -> Option<f64> {
        let usage = by_list_name(usage);
        let request = PriceRequest::new(&self.model, &usage)
            .with_provider_id(self.provider)
            .with_timestamp(UNIX_EPOCH + Duration::from_nanos(at.0));
        Calculator::bundled().calculate(&request).ok().map(|price| price.total_price)
    }
}

/// The calculator needs totals that include their parts, also where the sender gave only the parts.
fn completed(usage: &Usage) -> Usage {
    let mut usage = Usage::from_fn(|kind| usage.get(kind).or(Some(0)));
    usage.make_inclusive();
    usage
}

fn by_list_name(usage: &Usage) -> genai_prices::Usage {
    let usage = completed(usage);
    let entry = |&kind: &UsageKind| (UsageKey::from_static(kind.name()), usage.get(kind).unwrap_or(0) as f64);
    UsageKind::ALL.iter().map(entry).collect()
}

fn provider_id(name: &str) -> Option<&'static str> {
    let name = PROVIDER_IDS.iter().find(|(start, _)| name.starts_with(start)).map_or(name, |(_, id)| id);
    let lookup = |name| Some(Calculator::bundled().find_provider(Some(name), None).ok()??.id());
    // The Vercel AI SDK adds the API to the name, as in `groq.chat`.
    lookup(name).or_else(|| lookup(name.split_once('.')?.0))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn kept_rates_agree_with_the_calculator_for_every_bundled_model() {
        let mut random = fastrand::Rng::with_seed(7);
        let mut compared = 0;
        for provider in Calculator::bundled().providers() {
            for model in provider.models() {
                let Some(mut list_price) = ListPrice::listed(Some(provider.id()), model.id()) else { continue };
                let period = Nanos::parse("2026-12-01T00:00:00Z").unwrap().0 / PERIOD_NANOS + random.u64(..48);
                let usage = &Usage {
                    input: Some(UNTIERED_INPUT),
                    output: Some(1_000),
                    cache_read: Some(random.u64(..9_000)),
                    cache_write: Some(random.u64(..9_000)),
                    reasoning: Some(300),
                };
                list_price.cost(usage, Nanos(period * PERIOD_NANOS)).unwrap();
                let last_moment = Nanos((period + 1) * PERIOD_NANOS - 1);
                let kept = list_price.cost(usage, last_moment).unwrap();
                let calculated = list_price.calculate(usage, last_moment).unwrap();
                assert!((kept - calculated).abs() < 1e-12, "{}: {kept} and {calculated}", model.id());
                compared += 1;
            }
        }
        assert!(compared > 1_500, "only {compared} models");
    }
}
