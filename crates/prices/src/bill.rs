//! A cost as the sum of its lines.

use spanloom_model::cost::{Cost, CostSource, EstimateReason, rounded};
use spanloom_model::usage::{Usage, UsageKind};

/// These come on top of the tokens. Seconds, characters and pages are billed in their place, or not at all.
pub(crate) const TOOL_FEES: [UsageKind; 4] =
    [UsageKind::WebSearches, UsageKind::StorageSearches, UsageKind::SocialSearches, UsageKind::CodeExecutions];

/// So much of one kind, at one rate.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Line {
    /// `None` for the fee of the call itself.
    pub kind: Option<UsageKind>,
    pub count: u64,
    /// US dollars for one.
    pub rate: f64,
}

impl Line {
    pub fn usd(&self) -> f64 {
        self.count as f64 * self.rate
    }
}

#[derive(Debug, Default)]
pub(crate) struct Bill {
    pub lines: Vec<Line>,
    pub guesses: Vec<EstimateReason>,
}

impl Bill {
    /// `rate` gives the price of one of a kind, or `None` if that has no price.
    pub fn new(usage: &Usage, request_fee: f64, mut rate: impl FnMut(UsageKind, u64) -> Option<f64>) -> Self {
        let mut bill = Self::default();
        for (kind, count) in usage.disjoint_counts() {
            bill.lines.extend(rate(kind, count).map(|rate| Line { kind: Some(kind), count, rate }));
        }
        if request_fee > 0.0 {
            bill.lines.push(Line { kind: None, count: 1, rate: request_fee });
        }
        bill
    }

    pub fn usd(&self) -> f64 {
        rounded(self.lines.iter().fold(0.0, |sum, line| sum + line.usd()))
    }

    /// `source` is where the rates came from.
    pub fn cost(&self, source: CostSource) -> Cost {
        let mut estimate_reasons = self.guesses.clone();
        estimate_reasons.sort_unstable();
        estimate_reasons.dedup();
        let source = if estimate_reasons.is_empty() { source } else { CostSource::Estimate };
        Cost { usd: self.usd(), source, estimate_reasons }
    }
}

/// How a kind's rate is written in a price file, and in the list.
#[derive(Clone, Copy, Debug)]
pub struct RateUnit {
    /// What the rate's name ends in.
    ending: &'static str,
    /// What that takes the place of in the kind's name.
    replaces: &'static str,
    /// For how many of the kind the rate is.
    pub per: f64,
    /// The same in words.
    pub words: &'static str,
}

impl RateUnit {
    pub fn of(kind: UsageKind) -> Self {
        const UNITS: [RateUnit; 5] = [
            RateUnit { ending: "_mtok", replaces: "_tokens", per: 1e6, words: "a million" },
            RateUnit { ending: "_hours", replaces: "_seconds", per: 3_600.0, words: "an hour" },
            RateUnit { ending: "_mchars", replaces: "_characters", per: 1e6, words: "a million" },
            RateUnit { ending: "_kpages", replaces: "_pages", per: 1e3, words: "a thousand" },
            RateUnit { ending: "_gpixels", replaces: "_pixels", per: 1e9, words: "a billion" },
        ];
        let counted = Self { ending: "_kcount", replaces: "", per: 1e3, words: "a thousand" };
        UNITS.into_iter().find(|unit| kind.name().ends_with(unit.replaces)).unwrap_or(counted)
    }

    /// Such as `input_mtok` or `web_searches_kcount`.
    pub fn rate_name(kind: UsageKind) -> String {
        let unit = Self::of(kind);
        format!("{}{}", kind.name().trim_end_matches(unit.replaces), unit.ending)
    }
}
