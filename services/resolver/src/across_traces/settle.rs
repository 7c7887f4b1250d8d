//! What becomes of a description of a call, given the claims on its response ID that came before it.

use spanloom_model::Digest;
use spanloom_model::usage::{Usage, UsageKind};
use spanloom_prices::Prices;

use crate::analyse::{Analysis, Call};
use crate::state::values::{CallClaim, StoredCall};
use crate::trace::Trace;

pub(super) enum Verdict<'a> {
    /// No other trace has counted the call.
    New,
    /// This claim has, with all that there is to bill.
    Counted(&'a CallClaim),
    /// Others have, but without some of its tokens or its cost. A record cannot be changed, so this one gets the rest:
    /// one response too many is better than spend lost.
    Completes { first: &'a CallClaim, counted: Counted },
}

/// What the earlier responses of a call have between them.
#[derive(Clone, Copy)]
pub(super) struct Counted {
    input: bool,
    output: bool,
    cost: bool,
}

impl<'a> Verdict<'a> {
    pub fn of(own: &CallClaim, earlier: &'a [CallClaim]) -> Self {
        let same: Vec<&CallClaim> =
            earlier.iter().filter(|other| own.call.is_same_in_other_trace(&other.call)).collect();
        // A cache hit is free, and its response is the sign of that.
        let Some(first) = same.first().filter(|_| !own.call.is_cache_hit) else { return Self::New };
        let any = |has: fn(&StoredCall) -> bool| same.iter().any(|other| has(&other.call));
        let counted = Counted {
            input: any(|call| call.input_tokens.is_some()),
            output: any(|call| call.output_tokens.is_some()),
            cost: any(|call| call.cost.is_some()),
        };
        let adds_spend = (own.call.input_tokens.is_some() && !counted.input)
            || (own.call.output_tokens > Some(0) && !counted.output)
            || (own.call.cost > Some(0.0) && !counted.cost);
        if adds_spend {
            return Self::Completes { first, counted };
        }
        Self::Counted(same.iter().find(|other| other.call.has_usage()).unwrap_or(first))
    }

    /// `own` is the claim of the call at `index`.
    pub fn apply(self, trace: &Trace, analysis: &mut Analysis, index: usize, own: &CallClaim, prices: &mut Prices) {
        let call = &mut analysis.calls[index];
        match self {
            Self::New => {}
            Self::Completes { first, counted } => {
                call.completes = Digest::from_bytes(&first.record);
                counted.take_out_of(call, trace, prices);
            }
            Self::Counted(earlier) if own.call.is_twin_of(&earlier.call) => {
                call.counted = false;
                // A gateway may know the caller under another name. It is one call then too, but two conversations.
                call.counted_as = Digest::from_bytes(&earlier.record).filter(|_| !is_of_someone_else(own, earlier));
                analysis.amend_twin(index, earlier);
            }
            Self::Counted(earlier) if is_of_someone_else(own, earlier) => {
                call.mark_as_repeated();
                call.price(trace, prices);
            }
            Self::Counted(_) => call.counted = false,
        }
    }
}

impl Counted {
    fn take_out_of(self, call: &mut Call, trace: &Trace, prices: &mut Prices) {
        if !self.input && !self.output {
            call.cost.iter_mut().filter(|_| self.cost).for_each(|cost| cost.usd = 0.0);
            return;
        }
        let usage = call.facts.usage;
        let is_left = |kind: UsageKind| {
            (kind.counts_in(UsageKind::Input) && !self.input) || (kind.counts_in(UsageKind::Output) && !self.output)
        };
        let zero_if_total = |kind| UsageKind::TOTALS.contains(&kind).then_some(0);
        let left = Usage::from_fn(|kind| if is_left(kind) { usage.get(kind) } else { zero_if_total(kind) });
        call.facts.usage = left;
        // With no earlier cost, this one stays that of the whole call.
        if self.cost {
            call.facts.reported_cost = None;
            call.price(trace, prices);
        }
    }
}

fn is_of_someone_else(one: &CallClaim, other: &CallClaim) -> bool {
    let differ = |one: u32, other: u32| one != 0 && other != 0 && one != other;
    let has_other_dimension =
        one.dimensions.iter().any(|(name, value)| other.dimensions.get(name).is_some_and(|other| other != value));
    let has_other_person = differ(one.user, other.user) || differ(one.conversation, other.conversation);
    has_other_person || (has_other_dimension && !one.call.is_twin_of(&other.call))
}
