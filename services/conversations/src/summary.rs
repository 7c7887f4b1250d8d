//! The running totals of a conversation, and the summary that is made of them.

use std::collections::{BTreeMap, BTreeSet};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use spanloom_model::Nanos;

use crate::sentiment::Sentiment;
use crate::shelf::{Handle, List};
use crate::stored::{Call, Feedback, is_false};

const SCHEMA: u32 = 1;
const MAX_NAMES: usize = 32;
/// Cost is added up in whole units, so that the order of the calls cannot change the sum.
const COST_UNITS_PER_USD: f64 = 1e10;

/// Names, each with the time at which it was first seen.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Names(BTreeMap<String, Nanos>);

impl Names {
    pub fn note(&mut self, name: Option<&str>, time: Nanos) {
        let Some(name) = name else { return };
        if let Some(first) = self.0.get_mut(name) {
            *first = time.min(*first);
        } else if self.0.len() < MAX_NAMES {
            self.0.insert(name.to_owned(), time);
        }
    }

    fn absorb(&mut self, other: &Self) {
        other.0.iter().for_each(|(name, time)| self.note(Some(name), *time));
    }

    pub fn in_order(&self) -> Vec<String> {
        let mut names: Vec<_> = self.0.iter().collect();
        names.sort_by_key(|(_, time)| **time);
        names.into_iter().map(|(name, _)| name.clone()).collect()
    }

    fn first(&self) -> Option<String> {
        self.in_order().into_iter().next()
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub(crate) struct Totals {
    /// Traces with a chat call, and each further user message that continues a call of the same trace.
    pub turns: u64,
    /// Model calls, failed ones and embeddings too.
    pub calls: u64,
    /// Traces in which a span or a call failed.
    pub errors: u64,
    pub input_tokens: Option<u64>,
    pub output_tokens: Option<u64>,
    /// Feedback, events and evaluations.
    pub feedback: u64,
    pub positive_feedback: u64,
    pub negative_feedback: u64,
}

fn add_known(total: &mut Option<u64>, amount: Option<u64>) {
    if let Some(amount) = amount {
        *total = Some(total.unwrap_or(0).saturating_add(amount));
    }
}

/// The lesser of those that are known.
pub(crate) fn keep_least<T: Ord>(kept: &mut Option<T>, other: Option<T>) {
    *kept = kept.take().into_iter().chain(other).min();
}

/// Its size is bounded, so a new turn costs the same however long the conversation is.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Ledger {
    pub entries: usize,
    pub truncated: bool,
    pub started: Option<Nanos>,
    pub updated: Nanos,
    /// The place in lists: `updated` in milliseconds, but never later than its record reached Kafka.
    pub score: u64,
    pub title: Option<(Nanos, String)>,
    pub users: Names,
    pub anonymous_ids: Names,
    pub sessions: Names,
    pub services: Names,
    pub agents: Names,
    pub models: Names,
    pub entities: Names,
    pub totals: Totals,
    cost_units: Option<u64>,
}

impl Ledger {
    pub fn count_call(&mut self, call: &Call) {
        self.totals.calls += 1;
        self.models.note(call.model.as_deref(), call.time);
        add_known(&mut self.totals.input_tokens, call.input_tokens);
        add_known(&mut self.totals.output_tokens, call.output_tokens);
        add_known(&mut self.cost_units, call.cost_usd.map(|cost| (cost * COST_UNITS_PER_USD).round() as u64));
    }

    pub fn count_feedback(&mut self, feedback: &Feedback) {
        self.totals.feedback += 1;
        self.totals.positive_feedback += u64::from(feedback.sentiment == Some(Sentiment::Positive));
        self.totals.negative_feedback += u64::from(feedback.sentiment == Some(Sentiment::Negative));
    }

    pub fn absorb(&mut self, other: &Self) {
        self.truncated |= other.truncated;
        keep_least(&mut self.started, other.started);
        keep_least(&mut self.title, other.title.clone());
        self.updated = self.updated.max(other.updated);
        self.score = self.score.max(other.score);
        self.users.absorb(&other.users);
        self.anonymous_ids.absorb(&other.anonymous_ids);
        self.sessions.absorb(&other.sessions);
        self.services.absorb(&other.services);
        self.agents.absorb(&other.agents);
        self.models.absorb(&other.models);
        self.entities.absorb(&other.entities);
        let (totals, more) = (&mut self.totals, &other.totals);
        totals.turns += more.turns;
        totals.calls += more.calls;
        totals.errors += more.errors;
        totals.feedback += more.feedback;
        totals.positive_feedback += more.positive_feedback;
        totals.negative_feedback += more.negative_feedback;
        add_known(&mut totals.input_tokens, more.input_tokens);
        add_known(&mut totals.output_tokens, more.output_tokens);
        add_known(&mut self.cost_units, other.cost_units);
    }

    /// The lists in which the conversation belongs.
    pub fn lists(&self) -> BTreeSet<List> {
        let mut lists = BTreeSet::from([List::All]);
        lists.extend(self.users.0.keys().chain(self.anonymous_ids.0.keys()).cloned().map(List::Person));
        lists.extend(self.sessions.0.keys().cloned().map(List::Session));
        lists.extend(self.services.0.keys().cloned().map(List::Service));
        lists.extend(self.agents.0.keys().cloned().map(List::Agent));
        lists.extend(self.entities.0.keys().cloned().map(List::Entity));
        let counted = [
            (self.totals.errors, List::Error),
            (self.totals.feedback, List::Feedback),
            (self.totals.positive_feedback, List::Sentiment(Sentiment::Positive)),
            (self.totals.negative_feedback, List::Sentiment(Sentiment::Negative)),
        ];
        lists.extend(counted.into_iter().filter(|(count, _)| *count > 0).map(|(_, list)| list));
        lists
    }

    pub fn summary(&self, root: &Handle, merged: &[Handle]) -> Summary {
        Summary {
            schema: SCHEMA,
            id: root.id.clone(),
            organization: root.tenant.organization.clone(),
            project: root.tenant.project.clone(),
            merged_ids: merged.iter().take(MAX_NAMES).map(|member| member.id.clone()).collect(),
            title: self.title.as_ref().map(|(_, title)| title.clone()),
            started: self.started.unwrap_or(self.updated),
            updated: self.updated,
            user_id: self.users.first(),
            anonymous_id: self.anonymous_ids.first(),
            session_id: self.sessions.first(),
            services: self.services.in_order(),
            agents: self.agents.in_order(),
            models: self.models.in_order(),
            entities: self.entities.in_order(),
            totals: PricedTotals {
                counts: self.totals.clone(),
                cost_usd: self.cost_units.map(|units| units as f64 / COST_UNITS_PER_USD),
            },
            truncated: self.truncated,
        }
    }
}

#[derive(Debug, Serialize, JsonSchema)]
#[schemars(rename = "Totals")]
pub(crate) struct PricedTotals {
    #[serde(flatten)]
    counts: Totals,
    /// The sum over the calls that have a price.
    cost_usd: Option<f64>,
}

/// A conversation without its messages, as it is listed and published. Each list of names holds at most 32.
#[derive(Debug, Serialize, JsonSchema)]
pub(crate) struct Summary {
    /// The version of this format.
    schema: u32,
    id: String,
    organization: String,
    project: String,
    /// IDs that were merged into this one, and still lead to it.
    merged_ids: Vec<String>,
    /// The start of the first user message.
    title: Option<String>,
    started: Nanos,
    updated: Nanos,
    user_id: Option<String>,
    anonymous_id: Option<String>,
    session_id: Option<String>,
    services: Vec<String>,
    agents: Vec<String>,
    models: Vec<String>,
    entities: Vec<String>,
    totals: PricedTotals,
    /// The conversation reached its size limit, and later records were left out.
    #[serde(skip_serializing_if = "is_false")]
    truncated: bool,
}
