//! The prices that may apply to one model, at one host and tier, in one project, and the choice among them.

use spanloom_model::cost::{CostSource, EstimateReason};
use spanloom_model::usage::{Usage, UsageKind};

use crate::bill::{Bill, Line, TOOL_FEES};
use crate::file::OwnPrice;
use crate::lookup::{Found, Served, Unlisted};
use crate::rates::ListRates;
use crate::sources::Sources;
use crate::{BilledCall, CountedFor, bounded, names};

pub(crate) struct ModelPrices {
    /// Best first.
    own: Vec<EntryIndex>,
    pub listed: Result<(Found, ListRates), Unlisted>,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) struct EntryIndex {
    pub file: usize,
    pub entry: usize,
}

impl EntryIndex {
    fn price(self, sources: &Sources) -> &OwnPrice {
        &sources.files[self.file].current[self.entry]
    }
}

/// Where a bill's rates came from.
#[derive(Clone, Copy)]
pub(crate) enum RatesFrom {
    File(EntryIndex),
    List,
}

impl RatesFrom {
    pub fn source(self) -> CostSource {
        match self {
            Self::File(_) => CostSource::PriceFile,
            Self::List => CostSource::List,
        }
    }
}

impl ModelPrices {
    pub fn find(sources: &Sources, files: [Option<usize>; 2], call: BilledCall<'_>) -> Self {
        let lower = |name: &str| bounded(name).trim().to_lowercase();
        let served = Served {
            provider: lower(&call.facts.provider),
            host: lower(&call.facts.server_address),
            response_model: lower(&call.facts.response_model),
            request_model: lower(&call.facts.request_model),
        };
        let list = sources.list();
        let found = served.find(list);
        // The price of the model that was asked for says nothing of a fallback that answered.
        let models = served.models().take(if served.is_fallback(list) { 1 } else { 2 });
        let as_sent: Vec<&str> = models.flat_map(|model| [model, names::without_options(model)]).collect();
        let mut respelt: Vec<&str> = as_sent.iter().copied().map(names::bare).collect();
        let of_same_model = found.iter().filter(|found| found.guess != Some(EstimateReason::RelatedModel));
        respelt.extend(of_same_model.map(|found| found.listing.model_id.as_str()));
        let mut own = Vec::new();
        for file in files.into_iter().flatten() {
            for models in [&as_sent, &respelt] {
                for (entry, price) in sources.files[file].current.iter().enumerate() {
                    if models.iter().any(|model| price.covers(&served, model, call.tier())) {
                        own.push(EntryIndex { file, entry });
                    }
                }
            }
        }
        let listed = found.map(|found| {
            let rates = ListRates::new(found.listing.clone(), call.tier());
            (found, rates)
        });
        Self { own, listed }
    }

    /// `None` if no rates apply, or if the sender's own figure is the better one.
    pub fn bill(&mut self, sources: &Sources, call: BilledCall<'_>) -> Option<(Bill, RatesFrom)> {
        let (mut bill, mut from) = self.bill_for_prompt(sources, call, call.prompt())?;
        if call.counted_for != CountedFor::OneCall {
            let as_one_call = self.bill_for_prompt(sources, call, call.input());
            if as_one_call.is_some_and(|(other, _)| other.usd() != bill.usd()) {
                bill.guesses.push(EstimateReason::SummedUsage);
            }
        }
        for kind in TOOL_FEES {
            let Some(count) = call.facts.usage.get(kind).filter(|count| *count > 0) else { continue };
            match self.fee(sources, call, kind, count) {
                Some((rate, fee_from)) => {
                    bill.lines.push(Line { kind: Some(kind), count, rate });
                    from = if matches!(from, RatesFrom::List) { fee_from } else { from };
                }
                None => bill.guesses.push(EstimateReason::UnpricedUsage),
            }
        }
        let has_no_rate = bill.lines.is_empty() && bill.guesses.contains(&EstimateReason::UnpricedUsage);
        bill.guesses.extend(call.guesses());
        (!has_no_rate).then_some((bill, from))
    }

    /// For all but the fees of tools.
    fn bill_for_prompt(&mut self, sources: &Sources, call: BilledCall<'_>, prompt: u64) -> Option<(Bill, RatesFrom)> {
        let is_billable = call.facts.usage.is_billable();
        let mut usage = call.facts.usage;
        TOOL_FEES.into_iter().for_each(|kind| usage.set(kind, None));
        let applies =
            |price: &OwnPrice| price.applies(call.at, prompt) && (!price.has_only_tool_fees() || usage.is_empty());
        if let Some(&index) = self.own.iter().find(|index| applies(index.price(sources))) {
            let price = index.price(sources);
            let is_billable = is_billable || (price.is_per_request() && !call.has_failed);
            return price.bill(&usage, call.tier()).filter(|_| is_billable).map(|bill| (bill, RatesFrom::File(index)));
        }
        let (found, rates) = self.listed.as_mut().ok().filter(|_| is_billable)?;
        if found.is_of_other_provider && call.reported_cost().is_some() {
            return None;
        }
        let mut bill = rates.bill(sources.list(), &usage, prompt, call.at)?;
        bill.guesses.extend(found.guess);
        Some((bill, RatesFrom::List))
    }

    /// A tool's fee is apart from the model's rates, so it comes from the first entry that has it, or else from the list.
    fn fee(
        &mut self,
        sources: &Sources,
        call: BilledCall<'_>,
        kind: UsageKind,
        count: u64,
    ) -> Option<(f64, RatesFrom)> {
        for &index in self.own.iter().filter(|index| index.price(sources).applies(call.at, call.prompt())) {
            if let Some(rate) = index.price(sources).rate(kind) {
                return Some((rate, RatesFrom::File(index)));
            }
        }
        let (_, rates) = self.listed.as_mut().ok()?;
        let usage = Usage::from_fn(|other| (other == kind).then_some(count));
        let bill = rates.bill(sources.list(), &usage, call.prompt(), call.at)?;
        bill.lines.iter().find(|line| line.kind == Some(kind)).map(|line| (line.rate, RatesFrom::List))
    }
}
