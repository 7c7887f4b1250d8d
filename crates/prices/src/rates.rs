//! The list's rates for one model.
//!
//! The list's calculator searches for the model on every call, and does not tell its rates. So each rate is read off a
//! trial call, and kept for as long, and for prompts as long, as further trials show it to hold.

use spanloom_model::Nanos;
use spanloom_model::cost::EstimateReason;
use spanloom_model::usage::{Usage, UsageKind};

use crate::bill::Bill;
use crate::list::{Listing, PriceList, Terms};

/// Rates are kept for half an hour, since off-peak prices begin and end on the hour or half hour.
const PERIOD_NANOS: u64 = 30 * 60 * 1_000_000_000;
const MAX_KEPT_PERIODS: usize = 48;
const TRIAL_TOKENS: u64 = 1 << 20;
/// The prompt lengths up to which a rate is tried, longest first. Dearer rates mostly begin just past the last two.
const TRIAL_PROMPTS: [u64; 3] = [1 << 24, 199_999, 32_000];
/// 2026-12-01. The list has the rates of tiers only from some day before this, though the tiers are older.
const TIERS_LISTED: Nanos = Nanos(1_796_083_200_000_000_000);
/// These providers bill flex at half the standard rate, and nearly all bill batches so.
const HALF_PRICE_FLEX: [&str; 4] = ["openai", "azure", "google", "aws"];

pub(crate) struct ListRates {
    listing: Listing,
    tier: Option<String>,
    periods: Vec<Period>,
}

/// What has been read for one half hour, numbered from the Unix epoch.
struct Period {
    number: u64,
    tier_rates: TierRates,
    request_fee: f64,
    rates: [Option<KeptRate>; UsageKind::COMMON.len()],
}

#[derive(Clone, Copy)]
struct KeptRate {
    rate: f64,
    /// `None` if the rate changes within the period.
    longest_prompt: Option<u64>,
}

/// Where the rates of the call's tier come from.
#[derive(Clone, Copy, PartialEq)]
enum TierRates {
    Listed,
    /// The standard rates, changed as the tier changes them at [`TIERS_LISTED`].
    AsLater,
    /// The standard rates of tokens, times this.
    Scaled(f64),
}

/// Makes trial calls to one model.
#[derive(Clone, Copy)]
struct Trials<'a> {
    list: &'a PriceList,
    listing: &'a Listing,
    tier: Option<&'a str>,
}

impl ListRates {
    pub fn new(listing: Listing, tier: Option<&str>) -> Self {
        Self { listing, tier: tier.map(String::from), periods: Vec::new() }
    }

    /// `prompt` is the length that decides whether a long prompt's rates apply.
    ///
    /// `None` if nothing that was used has a rate, as when a model is billed by the second and only tokens are known.
    pub fn bill(&mut self, list: &PriceList, usage: &Usage, prompt: u64, at: Nanos) -> Option<Bill> {
        let trials = Trials { list, listing: &self.listing, tier: self.tier.as_deref() };
        let number = at.0 / PERIOD_NANOS;
        let index = match self.periods.iter().rposition(|period| period.number == number) {
            Some(index) => index,
            None => {
                if self.periods.len() == MAX_KEPT_PERIODS {
                    self.periods.remove(0);
                }
                self.periods.push(trials.period(number)?);
                self.periods.len() - 1
            }
        };
        let period = &mut self.periods[index];
        let mut bill = Bill::new(usage, period.request_fee, |kind, count| {
            let rate = period.kept_rate(trials, kind, prompt);
            rate.or_else(|| trials.rate(period.tier_rates, kind, count, prompt, at)).filter(|rate| *rate > 0.0)
        });
        if period.tier_rates != TierRates::Listed {
            bill.guesses.push(EstimateReason::TierRate);
        }
        let is_priced = !bill.lines.is_empty() || self.listing.is_free() || usage.disjoint_counts().next().is_none();
        is_priced.then_some(bill)
    }
}

impl Period {
    fn kept_rate(&mut self, trials: Trials<'_>, kind: UsageKind, prompt: u64) -> Option<f64> {
        let slot = self.rates.get_mut(kind as usize)?;
        if slot.is_none() {
            let first = self.number * PERIOD_NANOS;
            let rate_at = |prompt, at| trials.rate(self.tier_rates, kind, TRIAL_TOKENS, prompt, Nanos(at));
            let rate = rate_at(1, first)?;
            let still_holds = |prompt: &u64| rate_at(*prompt, first.saturating_add(PERIOD_NANOS - 1)) == Some(rate);
            *slot = Some(KeptRate { rate, longest_prompt: TRIAL_PROMPTS.into_iter().find(still_holds) });
        }
        slot.filter(|kept| Some(prompt) <= kept.longest_prompt).map(|kept| kept.rate)
    }
}

impl Trials<'_> {
    fn period(self, number: u64) -> Option<Period> {
        let at = Nanos(number * PERIOD_NANOS);
        let request_fee = self.list.calculate(self.listing, &Usage::default(), Terms { at, tier: None })?;
        Some(Period { number, tier_rates: self.tier_rates(at), request_fee, rates: [None; _] })
    }

    /// The calculator falls back on the standard rates without saying so, which only a comparison shows.
    fn tier_rates(self, at: Nanos) -> TierRates {
        let Some(tier) = self.tier else { return TierRates::Listed };
        let usage = Usage { input: Some(1_000), output: Some(1_000), ..Usage::default() };
        let cost = |at, tier| self.list.calculate(self.listing, &usage, Terms { at, tier });
        let has_own_rates = |at| cost(at, Some(tier)).is_some_and(|own| Some(own) != cost(at, None));
        if has_own_rates(at) {
            TierRates::Listed
        } else if at < TIERS_LISTED && has_own_rates(TIERS_LISTED) {
            TierRates::AsLater
        } else if tier == "batch" || (tier == "flex" && HALF_PRICE_FLEX.contains(&self.listing.provider.as_str())) {
            TierRates::Scaled(0.5)
        } else {
            TierRates::Scaled(1.0)
        }
    }

    fn rate(self, tier_rates: TierRates, kind: UsageKind, count: u64, prompt: u64, at: Nanos) -> Option<f64> {
        let listed = |at, tier| self.listed_rate(kind, count, prompt, Terms { at, tier });
        let rate = match tier_rates {
            TierRates::Listed => listed(at, self.tier)?,
            TierRates::AsLater => {
                let standard = listed(TIERS_LISTED, None).filter(|rate| *rate > 0.0)?;
                listed(at, None)? * listed(TIERS_LISTED, self.tier)? / standard
            }
            TierRates::Scaled(factor) if kind.is_tokens() => listed(at, None)? * factor,
            TierRates::Scaled(_) => listed(at, None)?,
        };
        // A difference of two costs has noise in its last digits, which would make equal rates differ.
        format!("{rate:.9e}").parse().ok()
    }

    fn listed_rate(self, kind: UsageKind, count: u64, prompt: u64, terms: Terms<'_>) -> Option<f64> {
        let (base, count) = if kind.counts_in(UsageKind::Input) {
            (Usage::default(), prompt.max(1))
        } else {
            // Some kinds have a least amount that is billed, so their real count is tried.
            (Usage { input: Some(prompt), ..Usage::default() }, if kind.is_tokens() { TRIAL_TOKENS } else { count })
        };
        let trial = Usage::from_fn(|whole| if kind.counts_in(whole) { Some(count) } else { base.get(whole) });
        let cost = |usage| self.list.calculate(self.listing, usage, terms);
        Some((cost(&trial)? - cost(&base)?) / count as f64)
    }
}

#[cfg(test)]
mod tests {
    use genai_prices::{Calculator, PriceRequest, UsageKey};

    use super::*;

    #[test]
    fn the_list_knows_every_kind() {
        let usage = UsageKind::ALL.iter().map(|kind| (UsageKey::from_static(kind.name()), 0.0)).collect();
        let price = Calculator::bundled().calculate(&PriceRequest::new("gpt-4o", &usage)).unwrap();
        assert_eq!(price.warnings, Vec::<String>::new());
    }

    #[test]
    fn a_bill_agrees_with_the_calculator_for_every_bundled_model() {
        let list = PriceList::default();
        let mut random = fastrand::Rng::with_seed(7);
        let mut compared = 0;
        // OpenRouter has 900 models, and searching them takes long in a debug build.
        for provider in Calculator::bundled().providers().filter(|provider| provider.id() != "openrouter") {
            for model in provider.models() {
                let Some(listing) = list.find(Some(provider.id()), model.id()) else { continue };
                let input = random.choice([30_000, 150_000, 300_000]).unwrap();
                let usage = Usage::from_fn(|kind| {
                    Some(match kind {
                        UsageKind::Input => input,
                        UsageKind::Output | UsageKind::AudioSeconds | UsageKind::InputDocumentPages => 9_000,
                        UsageKind::CacheRead | UsageKind::CacheWrite => random.u64(2_000..9_000),
                        UsageKind::InputAudio | UsageKind::InputImage => random.u64(1_000..2_000),
                        _ => random.u64(10..1_000),
                    })
                });
                let at = Nanos(TIERS_LISTED.0 + random.u64(..48 * PERIOD_NANOS));
                let Some(bill) = ListRates::new(listing.clone(), None).bill(&list, &usage, input, at) else { continue };
                let calculated = list.calculate(&listing, &usage, Terms { at, tier: None }).unwrap();
                assert!(
                    (bill.usd() - calculated).abs() <= calculated * 1e-8,
                    "{}: {bill:?}, not {calculated}",
                    model.id()
                );
                compared += 1;
            }
        }
        assert!(compared > 1_000, "only {compared} models");
    }
}
