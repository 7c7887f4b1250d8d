//! What a call cost, and how sure that is.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// Where a cost came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum CostSource {
    /// Your own price file.
    PriceFile,
    /// The list price of the model at the host that served it.
    List,
    /// The sender said what it cost, or that it came from a cache.
    Reported,
    /// It rests on a guess, which `estimate_reasons` names.
    Estimate,
}

impl CostSource {
    pub fn name(self) -> &'static str {
        match self {
            Self::PriceFile => "price_file",
            Self::List => "list",
            Self::Reported => "reported",
            Self::Estimate => "estimate",
        }
    }
}

/// A guess that a cost rests on. The manual's page on billing explains each.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum EstimateReason {
    MakersPrice,
    RelatedModel,
    OtherRegion,
    TierRate,
    TierUnconfirmed,
    PartialUsage,
    InferredUsage,
    SummedUsage,
    UnpricedUsage,
    RepeatedResponse,
}

impl EstimateReason {
    pub fn words(self) -> &'static str {
        match self {
            Self::MakersPrice => {
                "The list has no price for the model at this host or provider, so its maker's price was taken."
            }
            Self::RelatedModel => "The list lacks the model that answered, so a related one was priced.",
            Self::OtherRegion => "The list lacks the prices of this region, which are mostly higher.",
            Self::TierRate => "No rate is known for the service tier at that time.",
            Self::TierUnconfirmed => "The tier was asked for, and the response does not say which one served it.",
            Self::PartialUsage => "The input or the output count is missing, so the cost is too low.",
            Self::InferredUsage => {
                "The stated total has tokens of no stated kind, which were taken for reasoning or for uncached input."
            }
            Self::SummedUsage => {
                "The usage is a sum over several calls, which may have had other models or a long prompt's dearer rate."
            }
            Self::UnpricedUsage => "Something that was used, such as a search, has no rate, so the cost is too low.",
            Self::RepeatedResponse => {
                "The response repeats one that someone else was given, so it is taken to have come from a cache."
            }
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Cost {
    pub usd: f64,
    pub source: CostSource,
    /// Not empty for an estimate.
    pub estimate_reasons: Vec<EstimateReason>,
}

/// Drops the noise of binary fractions, so that records show 0.00045 and not 0.00045000000000000004.
pub fn rounded(usd: f64) -> f64 {
    (usd * 1e12).round() / 1e12
}

/// The same whatever the order of the amounts, so that a replay gives the same sum. `None` if there are none.
pub fn total(amounts: impl IntoIterator<Item = f64>) -> Option<f64> {
    let mut amounts = Vec::from_iter(amounts);
    amounts.sort_by(f64::total_cmp);
    amounts.into_iter().reduce(|sum, amount| sum + amount).map(rounded)
}
