//! The keys that the calls of one turn give and need, and how those calls follow one another.

use foldhash::HashMap;
use spanloom_model::envelope::{MessageFingerprint, MessageKind};
use spanloom_model::{Digest, Millis};

use crate::{KeyKind, LinkKey, MatchContext, hash_id};

/// How many replies before the question a key remembers. Each takes four bytes of every stored key, and three in a row
/// already earn nearly a sure match.
const EARLIER_REPLIES: usize = 3;
/// How many of the replies in a prompt are needed: all that the labeler passes on.
const QUOTED_REPLIES: usize = 6;
/// These bound what one turn asks for and stores, however many calls it makes. The first needs are kept, since they
/// quote the turn before, and the last gives, since the next turn quotes them.
const MAX_NEEDS: usize = 24;
const MAX_REPLY_GIVES: usize = 32;
const MAX_ID_GIVES: usize = 256;
/// A tool call's ID is random, so it counts as a long sentence of this many bytes does.
const TOOL_REQUEST_LENGTH: u32 = 64;

/// What matching has to know of a call to a model.
#[derive(Clone, Copy)]
pub struct ModelCall<'a> {
    /// The ID of its `response` record.
    pub id: Digest,
    pub start: Millis,
    pub end: Millis,
    /// The end of its prompt.
    pub input: &'a [MessageFingerprint],
    pub output: &'a [MessageFingerprint],
    pub response_id: &'a str,
    pub previous_response_id: &'a str,
    pub has_failed: bool,
    /// False for a further description of a call that has its record already, and has given its response ID.
    pub is_counted: bool,
}

/// How a call continues the calls before it, which says what in its prompt is new.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Continuation {
    /// The call that it continues.
    pub follows: Option<Digest>,
    /// Its prompt quotes that call's reply, as opposed to its tool request.
    pub follows_reply: bool,
    pub unseen_replies: Unseen,
    /// How many messages at the start of its new input an earlier call has already added.
    pub repeated_input: usize,
}

/// The replies in a prompt that no known call gave.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Unseen {
    #[default]
    None,
    /// So many at its end, because turns were lost.
    Last(usize),
    All,
}

impl Continuation {
    /// Notes that `give`, of another trace, has met one of the call's needs.
    pub fn link(&mut self, need: &LinkKey, give: &LinkKey) {
        self.follows = Digest::from_bytes(&give.call);
        self.follows_reply = need.kind() == KeyKind::Reply && !need.context.is_tool_request;
        self.unseen_replies = if need.is_latest() { Unseen::None } else { Unseen::Last(need.depth as usize) };
    }
}

#[derive(Debug, Default)]
pub struct Turn {
    pub gives: Vec<LinkKey>,
    /// What the turn's own calls have given is not among them.
    pub needs: Vec<LinkKey>,
    /// One for each call, as far as the turn itself tells.
    pub continuations: Vec<Continuation>,
}

/// `calls` are in the order in which they started.
pub fn read_turn<'a>(calls: impl IntoIterator<Item = ModelCall<'a>>) -> Turn {
    let mut reader = TurnReader::default();
    let mut first = None;
    let mut previous = None;
    for call in calls {
        reader.add(&call, previous.as_ref());
        first.get_or_insert(call);
        previous = Some(call);
    }
    let mut turn = reader.finish();
    if let Some(first) = first {
        add_retry_keys(&first, &mut turn);
    }
    turn
}

#[derive(Default)]
struct TurnReader {
    /// Every hash that a call has given so far, with that call's ID.
    givers: HashMap<u64, Digest>,
    reply_gives: Vec<ReplyGive>,
    id_gives: Vec<LinkKey>,
    needs: Vec<LinkKey>,
    continuations: Vec<Continuation>,
}

struct ReplyGive {
    key: LinkKey,
    /// It stands for a tool call itself, as opposed to words.
    is_tool_call: bool,
}

impl TurnReader {
    fn add(&mut self, call: &ModelCall<'_>, previous: Option<&ModelCall<'_>>) {
        let mut continuation = previous.and_then(|previous| unquoted_tool_round(previous, call)).unwrap_or_default();
        continuation.follows = self.followed_call(call).or(continuation.follows);
        if continuation.follows.is_none() {
            continuation =
                self.after_own_reply(call).or_else(|| renamed_tool_round(previous?, call)).unwrap_or(continuation);
        }
        let quotes_unknown_reply = self.add_needs(call, continuation.follows.is_some());
        match continuation.follows {
            // That call's tool request is answered here, so it is not the last thing that a later turn quotes.
            Some(followed) => self.reply_gives.retain(|give| !give.is_tool_call || give.key.call != followed.0),
            None if quotes_unknown_reply => continuation.unseen_replies = Unseen::All,
            None => {}
        }
        self.add_gives(call);
        self.continuations.push(continuation);
    }

    fn finish(mut self) -> Turn {
        keep_last(&mut self.id_gives, MAX_ID_GIVES);
        let gives = self.reply_gives.into_iter().map(|give| give.key).chain(self.id_gives).collect();
        Turn { gives, needs: self.needs, continuations: self.continuations }
    }

    fn giver_of(&self, message: &MessageFingerprint) -> Option<Digest> {
        hashes(message).find_map(|hash| self.givers.get(&hash)).copied()
    }

    /// The call of this turn that `call` names as its previous one, or else quotes last.
    fn followed_call(&self, call: &ModelCall<'_>) -> Option<Digest> {
        let named = self.givers.get(&hash_id(call.previous_response_id)).copied();
        named.or_else(|| self.giver_of(last_quoted(call)?))
    }

    /// A framework may add a tool round of its own after a reply of this turn, as when an agent hands control back.
    fn after_own_reply(&self, call: &ModelCall<'_>) -> Option<Continuation> {
        let mut of_this_turn = call.input.iter().rev().take_while(|message| message.kind() != MessageKind::Question);
        let reply = of_this_turn.find(|message| message.kind() == MessageKind::Reply)?;
        Some(Continuation { follows: Some(self.giver_of(reply)?), follows_reply: true, ..Continuation::default() })
    }

    /// Says whether the prompt quotes a reply that the turn has not given.
    fn add_needs(&mut self, call: &ModelCall<'_>, follows_own_call: bool) -> bool {
        let mut needs = Vec::new();
        let previous_id = hash_id(call.previous_response_id);
        if previous_id != 0 && !self.givers.contains_key(&previous_id) {
            let need = key(call, KeyKind::ResponseId, previous_id, call.start);
            needs.push(LinkKey { response_id: call.previous_response_id.to_owned(), ..need });
        }
        let mut depth = 0;
        for (index, message) in self.needed_messages(call, follows_own_call).take(QUOTED_REPLIES) {
            for hash in hashes(message) {
                let context = context(&call.input[..index], message);
                needs.push(LinkKey { context, depth, ..key(call, KeyKind::Reply, hash, call.start) });
            }
            // A span that covers its own tool rounds quotes requests that no call gave. They are no lost turns.
            depth += u32::from(message.kind() == MessageKind::Reply);
        }
        if follows_own_call {
            needs.retain(|need| self.needs.iter().all(|known| known.hash != need.hash));
        }
        needs.truncate(MAX_NEEDS.saturating_sub(self.needs.len()));
        self.needs.append(&mut needs);
        depth > 0
    }

    /// The messages of the prompt that another trace may have given, latest first, each with its index.
    fn needed_messages<'a>(
        &self,
        call: &ModelCall<'a>,
        follows_own_call: bool,
    ) -> impl Iterator<Item = (usize, &'a MessageFingerprint)> {
        let last_question = call.input.iter().rposition(|message| message.kind() == MessageKind::Question);
        let last_quoted = last_quoted(call);
        call.input.iter().enumerate().rev().filter(move |&(index, message)| {
            let is_of_this_turn = last_question.is_some_and(|question| index > question);
            // Tool rounds of earlier turns are passed over. Those of this turn may have begun in an earlier trace.
            let is_wanted = is_quotable(message)
                && (message.kind() == MessageKind::Reply || is_of_this_turn || Some(message) == last_quoted);
            // An older reply that merely equals one of this turn's is still needed.
            let is_given_here = || (is_of_this_turn || follows_own_call) && self.giver_of(message).is_some();
            is_wanted && !is_given_here()
        })
    }

    fn add_gives(&mut self, call: &ModelCall<'_>) {
        for message in call.output.iter().filter(|message| is_quotable(message)) {
            for hash in hashes(message) {
                self.givers.insert(hash, call.id);
                let key = LinkKey {
                    context: context(call.input, message),
                    response_id: call.response_id.to_owned(),
                    ..key(call, KeyKind::Reply, hash, call.end)
                };
                let is_tool_call = message.kind() == MessageKind::ToolRequest && hash == message.key;
                self.reply_gives.push(ReplyGive { key, is_tool_call });
            }
        }
        keep_last(&mut self.reply_gives, MAX_REPLY_GIVES);
        let response_id = hash_id(call.response_id);
        if response_id != 0 {
            self.givers.insert(response_id, call.id);
            self.id_gives.extend(call.is_counted.then(|| key(call, KeyKind::ResponseId, response_id, call.end)));
        }
    }
}

fn keep_last<T>(items: &mut Vec<T>, count: usize) {
    items.drain(..items.len().saturating_sub(count));
}

fn is_from_model(message: &MessageFingerprint) -> bool {
    matches!(message.kind(), MessageKind::Reply | MessageKind::ToolRequest)
}

fn is_quotable(message: &MessageFingerprint) -> bool {
    is_from_model(message) && message.key != 0
}

fn last_quoted<'a>(call: &ModelCall<'a>) -> Option<&'a MessageFingerprint> {
    call.input.iter().rfind(|message| is_quotable(message))
}

/// A message is known by its own hash, and by that of the text which may be quoted in its place.
fn hashes(message: &MessageFingerprint) -> impl Iterator<Item = u64> {
    [message.key, message.text_key].into_iter().filter(|hash| *hash != 0)
}

fn key(call: &ModelCall<'_>, kind: KeyKind, hash: u64, time: Millis) -> LinkKey {
    LinkKey { kind: kind.into(), hash, time, call: call.id.0.to_vec(), ..LinkKey::default() }
}

/// The context of a reply, from the messages before it.
fn context(before: &[MessageFingerprint], reply: &MessageFingerprint) -> MatchContext {
    let mut context = MatchContext { ending: reply.ending, length: reply.weight, ..MatchContext::default() };
    if reply.kind() == MessageKind::ToolRequest {
        context.length = context.length.max(TOOL_REQUEST_LENGTH);
        context.is_tool_request = true;
    }
    if let Some(index) = before.iter().rposition(|message| message.kind() == MessageKind::Question) {
        let question = &before[index];
        context.question = question.key as u32;
        context.words_low = question.words_low;
        context.words_high = question.words_high;
        let replies = before[..index].iter().filter(|message| message.kind() == MessageKind::Reply && message.key != 0);
        context.earlier = replies.rev().take(EARLIER_REPLIES).map(|reply| reply.key as u32).collect();
    }
    context
}

/// A first turn that failed has no reply to be quoted, so its retry finds it by the question.
fn add_retry_keys(first: &ModelCall<'_>, turn: &mut Turn) {
    if !turn.needs.is_empty() {
        return;
    }
    let is_question = |message: &&MessageFingerprint| message.kind() == MessageKind::Question && message.key != 0;
    let Some(question) = first.input.iter().rfind(is_question) else { return };
    turn.needs.push(key(first, KeyKind::Retry, question.key, first.start));
    if first.has_failed && turn.gives.iter().all(|give| give.kind() != KeyKind::Reply) {
        turn.gives.push(key(first, KeyKind::Retry, question.key, first.end));
    }
}

/// The hashes of the messages that follow the model's last one, without system prompts.
fn new_input<'a>(call: &ModelCall<'a>) -> impl Iterator<Item = u64> + use<'a> {
    let first = call.input.iter().rposition(is_from_model).map_or(0, |last| last + 1);
    call.input[first..].iter().filter(|message| message.kind() != MessageKind::System).map(|message| message.key)
}

/// Some libraries leave the model's tool request out of the next prompt, which then seems to ask the question again.
fn unquoted_tool_round(previous: &ModelCall<'_>, call: &ModelCall<'_>) -> Option<Continuation> {
    let asked_for_tool = previous.output.iter().any(|message| message.kind() == MessageKind::ToolRequest);
    let is_quoted = |output: &MessageFingerprint| call.input.iter().any(|message| message.key == output.key);
    if !asked_for_tool || previous.output.iter().any(is_quoted) {
        return None;
    }
    let repeated_input = new_input(previous).count();
    let repeats = repeated_input > 0 && new_input(call).take(repeated_input).eq(new_input(previous));
    repeats.then(|| Continuation { follows: Some(previous.id), repeated_input, ..Continuation::default() })
}

/// Some give the request another ID when they quote it. It is then known by its place: after all that was sent before.
fn renamed_tool_round(previous: &ModelCall<'_>, call: &ModelCall<'_>) -> Option<Continuation> {
    let is_request = |message: &MessageFingerprint| message.kind() == MessageKind::ToolRequest;
    let request = call.input.iter().rposition(is_from_model).filter(|last| is_request(&call.input[*last]))?;
    let before = call.input[..request].last().filter(|message| message.key != 0)?;
    let goes_on = previous.output.iter().any(is_request) && previous.input.last()?.key == before.key;
    goes_on.then(|| Continuation { follows: Some(previous.id), ..Continuation::default() })
}
