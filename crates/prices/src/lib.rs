//! What a call to a model cost: by the user's price files, or else by the list, or else as its sender reported.
//!
//! | File | Question |
//! | --- | --- |
//! | [`sources`], [`file`], [`list`] | Which prices are in force? |
//! | [`lookup`], [`names`] | Which model of the list answered, and at which provider? |
//! | [`model_prices`] | Which entry or listing prices a call? |
//! | [`rates`], [`bill`] | What does each kind of usage cost, and what do they add up to? |

mod bill;
mod file;
mod list;
mod lookup;
mod model_prices;
mod names;
mod rates;
mod sources;

use std::path::PathBuf;

use foldhash::HashMap;
use spanloom_model::cost::{Cost, CostSource, EstimateReason, rounded};
use spanloom_model::facts::{Call, STANDARD_TIER};
use spanloom_model::text::MAX_NAME_BYTES;
use spanloom_model::{Nanos, Tenant};

pub use crate::bill::{Line, RateUnit};
pub use crate::file::json_schema;
pub use crate::names::is_private_host;
pub use crate::sources::{PricePaths, PricesError};

use crate::lookup::{Found, Unlisted};
use crate::model_prices::{EntryIndex, ModelPrices, RatesFrom};
use crate::sources::Sources;

/// Senders choose the names, so the cache starts over when it is full.
const MAX_CACHED_MODELS: usize = 2_048;

/// A call, with what else its price depends on.
#[derive(Clone, Copy)]
pub struct BilledCall<'a> {
    pub tenant: &'a Tenant,
    pub facts: &'a Call,
    pub at: Nanos,
    /// The model writes a reply, so there should be an output count.
    pub is_chat: bool,
    pub counted_for: CountedFor,
    pub has_failed: bool,
}

/// What a call's usage was counted for. A wrapper may have only the sum of the calls beneath it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CountedFor {
    OneCall,
    SeveralCalls,
    /// Several calls, not all to this call's model.
    SeveralModels,
}

/// A cost, and how it came about.
#[derive(Debug)]
pub struct Explanation {
    pub cost: Option<Cost>,
    pub basis: Basis,
    /// Empty unless it was worked out from rates.
    pub lines: Vec<Line>,
}

/// What decided a cost, or why there is none.
#[derive(Debug, PartialEq, Eq)]
pub enum Basis {
    CacheHit,
    PriceFile {
        path: PathBuf,
        line: u64,
    },
    /// `evidence` says what told the provider, such as "its host".
    List {
        provider: String,
        model: String,
        evidence: &'static str,
    },
    Reported,
    NoUsage,
    OwnHardware,
    UnknownModel,
    /// The list has the model, and bills it by something that the call does not state.
    NoRateForUsage,
}

pub struct Prices {
    sources: Sources,
    by_model: HashMap<Box<str>, ModelPrices>,
    key: String,
}

impl Prices {
    /// With no paths, only the list in the binary applies.
    pub fn load(paths: &PricePaths) -> Result<Self, PricesError> {
        Ok(Self { sources: Sources::open(paths)?, by_model: HashMap::default(), key: String::new() })
    }

    /// Takes up each changed file, or keeps its last good prices if it is broken. Cheap enough for every batch.
    pub fn refresh(&mut self) {
        if self.sources.refresh() {
            self.by_model.clear();
        }
    }

    /// At the rates in force at the time of the call. `None` if it is not known.
    pub fn cost(&mut self, call: BilledCall<'_>) -> Option<Cost> {
        if call.facts.cache_hit {
            return Some(reported(0.0));
        }
        let (sources, prices) = self.prices_of(call);
        match prices.bill(sources, call) {
            Some((bill, from)) => Some(bill.cost(from.source())),
            None => call.reported_cost().map(reported),
        }
    }

    pub fn explain(&mut self, call: BilledCall<'_>) -> Explanation {
        let cost = self.cost(call);
        let (sources, prices) = self.prices_of(call);
        let (bill, from) = prices.bill(sources, call).filter(|_| !call.facts.cache_hit).unzip();
        let basis = match (from, &prices.listed) {
            _ if call.facts.cache_hit => Basis::CacheHit,
            (Some(RatesFrom::File(EntryIndex { file, entry })), _) => {
                let file = &sources.files[file];
                Basis::PriceFile { path: file.path().into(), line: file.current[entry].line }
            }
            (Some(RatesFrom::List), Ok((Found { listing, evidence, .. }, _))) => {
                Basis::List { provider: listing.provider.clone(), model: listing.model_id.clone(), evidence }
            }
            _ if cost.is_some() => Basis::Reported,
            _ if !call.facts.usage.is_billable() => Basis::NoUsage,
            (_, Err(Unlisted::OwnHardware)) => Basis::OwnHardware,
            (_, Err(Unlisted::UnknownModel)) => Basis::UnknownModel,
            (_, Ok(_)) => Basis::NoRateForUsage,
        };
        Explanation { cost, basis, lines: bill.unwrap_or_default().lines }
    }

    fn prices_of(&mut self, call: BilledCall<'_>) -> (&Sources, &mut ModelPrices) {
        let Call { provider, server_address, response_model, request_model, service_tier, .. } = call.facts;
        let files = self.sources.files_of(call.tenant);
        self.key.clear();
        self.key.extend(files[0].map(|file| file.to_string()));
        for name in [provider, server_address, response_model, request_model, service_tier] {
            self.key.extend(["\0", bounded(name)]);
        }
        if !self.by_model.contains_key(self.key.as_str()) {
            if self.by_model.len() == MAX_CACHED_MODELS {
                self.by_model.clear();
            }
            self.by_model.insert(self.key.as_str().into(), ModelPrices::find(&self.sources, files, call));
        }
        #[expect(clippy::expect_used, reason = "`entry` would copy the key on every call")]
        (&self.sources, self.by_model.get_mut(self.key.as_str()).expect("it has just been inserted"))
    }
}

/// A longer name is no model's.
fn bounded(name: &str) -> &str {
    if name.len() > MAX_NAME_BYTES { "" } else { name }
}

fn reported(usd: f64) -> Cost {
    Cost { usd: rounded(usd), source: CostSource::Reported, estimate_reasons: Vec::new() }
}

impl<'a> BilledCall<'a> {
    /// `None` for the standard one.
    fn tier(self) -> Option<&'a str> {
        Some(bounded(&self.facts.service_tier)).filter(|tier| !tier.is_empty() && *tier != STANDARD_TIER)
    }

    /// Several libraries write 0 for a model whose price they do not know.
    fn reported_cost(self) -> Option<f64> {
        self.facts.reported_cost.filter(|usd| *usd > 0.0)
    }

    fn input(self) -> u64 {
        let mut usage = self.facts.usage;
        usage.make_inclusive();
        usage.totals().input
    }

    /// The length that decides whether a long prompt's rates apply. That of a sum is not known, and taken to be short.
    fn prompt(self) -> u64 {
        if self.counted_for == CountedFor::OneCall { self.input() } else { 1 }
    }

    /// What is uncertain about the call itself, whatever its rates.
    fn guesses(self) -> impl Iterator<Item = EstimateReason> {
        let usage = self.facts.usage;
        let guesses = [
            (self.facts.tier_is_unconfirmed && self.tier().is_some(), EstimateReason::TierUnconfirmed),
            (self.is_chat && usage.input.is_some() != usage.output.is_some(), EstimateReason::PartialUsage),
            (self.counted_for == CountedFor::SeveralModels, EstimateReason::SummedUsage),
            (self.facts.usage_is_inferred, EstimateReason::InferredUsage),
        ];
        guesses.into_iter().filter_map(|(holds, reason)| holds.then_some(reason))
    }
}
