//! Reads a record into what it changes.

use serde::Deserialize;
use serde_json::value::RawValue;
use spanloom_model::message::{Message, Role};
use spanloom_model::record::{JoinedBy, SCHEMA};
use spanloom_model::version::check_version;
use spanloom_model::{Millis, Nanos, SpanId, Tenant, TraceId};
use spanloom_runner::{Failure, Input};

use crate::content::{Bodies, MessageRef};
use crate::keys::ConversationRef;
use crate::storage::MAX_SCORE;
use crate::stored::{Call, Entity, Feedback, Prompt, Span, Turn};
use crate::{ConversationsSettings, sentiment};

const TITLE_CHARACTERS: usize = 140;

pub(super) struct Change {
    pub tenant: Tenant,
    pub ingested: Millis,
    /// When the sender's data behind it reached Kafka.
    pub first_ingested: Millis,
    pub common: CommonFields,
    pub item: Item,
    pub bodies: Bodies,
}

pub(super) enum Item {
    Span(Box<Span>),
    Turn { turn: Box<Turn>, title: Option<String> },
    Prompt(SpanId, Prompt),
    Feedback(Box<Feedback>),
    Merge { from: String, into: String },
    Identify,
}

/// The fields that records of several types have.
#[derive(Default, Deserialize)]
pub(super) struct CommonFields {
    pub time: Nanos,
    pub duration_ms: Option<f64>,
    pub service: Option<String>,
    pub conversation_id: Option<String>,
    pub user_id: Option<String>,
    pub anonymous_id: Option<String>,
    pub session_id: Option<String>,
    pub trace_id: Option<TraceId>,
    pub agent_name: Option<String>,
    pub entity: Option<Entity>,
    #[serde(default)]
    pub error: bool,
}

impl CommonFields {
    pub fn person(&self) -> Option<&str> {
        self.user_id.as_deref().or(self.anonymous_id.as_deref())
    }

    pub fn end(&self) -> Nanos {
        Nanos(self.time.0.saturating_add((self.duration_ms.unwrap_or(0.0) * 1e6) as u64))
    }
}

#[derive(Deserialize)]
struct Version {
    schema: u32,
}

#[derive(Deserialize)]
struct Outline<'a> {
    #[serde(rename = "type")]
    record_type: &'a str,
    organization: String,
    project: String,
    #[serde(borrow)]
    messages: Option<Vec<&'a RawValue>>,
    #[serde(borrow)]
    recovered_messages: Option<Vec<&'a RawValue>>,
}

#[derive(Deserialize)]
struct Merge {
    from: String,
    into: String,
}

/// The parser's own message may quote the record, so only the place is reported.
fn parse<'a, T: Deserialize<'a>>(payload: &'a [u8]) -> Result<T, Failure> {
    serde_json::from_slice(payload).map_err(|error| {
        let fault = if error.is_data() { "a field is missing or has the wrong type" } else { "it is not JSON" };
        Failure::undecodable(format!("not a record: {fault} (line {}, column {})", error.line(), error.column()))
    })
}

impl Change {
    /// Nothing for a type that no view shows.
    pub fn of_record(input: &Input<'_>, settings: &ConversationsSettings) -> Result<Option<Self>, Failure> {
        let payload = input.payload;
        check_version("a record", parse::<Version>(payload)?.schema, SCHEMA)?;
        let outline: Outline<'_> = parse(payload)?;
        let mut bodies = Bodies::default();
        let item = match outline.record_type {
            "span" => Item::Span(parse(payload)?),
            "response" => turn(parse(payload)?, &outline, settings, &mut bodies),
            "feedback" => {
                let feedback = parse(payload)?;
                Item::Feedback(Box::new(Feedback { sentiment: sentiment::of(&feedback), ..feedback }))
            }
            "merge" => parse(payload).map(|Merge { from, into }| Item::Merge { from, into })?,
            "identify" => Item::Identify,
            _ => return Ok(None),
        };
        let tenant = Tenant::new(outline.organization, outline.project);
        Ok(Some(Self {
            tenant,
            ingested: input.ingested,
            first_ingested: input.first_ingested,
            common: parse(payload)?,
            item,
            bodies,
        }))
    }

    /// Whose it is to erase.
    pub fn owners(&self) -> impl Iterator<Item = &str> {
        let also_anonymous = self.common.anonymous_id.as_deref().filter(|_| self.may_name_two_people());
        self.common.person().into_iter().chain(also_anonymous)
    }

    /// A joined signal gets the IDs that it lacks from its target, and its sender may be someone else.
    pub fn may_name_two_people(&self) -> bool {
        let Item::Feedback(signal) = &self.item else { return false };
        !matches!(signal.joined_by, Some(JoinedBy::User | JoinedBy::Unmatched))
    }

    pub fn conversation(&self) -> Option<ConversationRef> {
        self.common.conversation_id.as_deref().map(|id| ConversationRef::new(&self.tenant, id))
    }

    /// A sender whose clock runs ahead must not hold the top of every list.
    pub fn score(&self) -> u64 {
        let arrival = u64::try_from(self.ingested).ok().filter(|time| *time > 0).unwrap_or(MAX_SCORE);
        (self.common.end().as_millis() as u64).min(arrival)
    }
}

fn turn(mut call: Call, outline: &Outline<'_>, settings: &ConversationsSettings, bodies: &mut Bodies) -> Item {
    let mut read = |raw: &Option<Vec<&RawValue>>| {
        let raw = raw.as_deref().unwrap_or_default();
        let latest = raw.iter().skip(raw.len().saturating_sub(settings.max_call_messages));
        let mut messages: Vec<Message<'_>> = latest.filter_map(|json| serde_json::from_str(json.get()).ok()).collect();
        call.truncated |= messages.len() < raw.len();
        messages.retain(|message| message.role != Role::System);
        messages
    };
    let (recovered, messages) = (read(&outline.recovered_messages), read(&outline.messages));
    let title = messages.iter().filter(|message| message.role == Role::User).find_map(title);
    let mut refer = |messages: Vec<Message<'_>>| -> Vec<MessageRef> {
        messages.into_iter().map(|message| bodies.refer_to(message, settings.max_message_size.0)).collect()
    };
    let title = title.filter(|_| call.is_chat());
    Item::Turn { turn: Box::new(Turn { call, recovered: refer(recovered), messages: refer(messages) }), title }
}

fn title(message: &Message<'_>) -> Option<String> {
    let words = message.texts().flat_map(str::split_whitespace);
    let title: String =
        words.flat_map(|word| [' '].into_iter().chain(word.chars())).skip(1).take(TITLE_CHARACTERS).collect();
    (!title.is_empty()).then_some(title)
}
