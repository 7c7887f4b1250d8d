//! The keys that the calls of one turn give and need, and how those calls follow one another.

use foldhash::HashMap;
use spanloom_model::envelope::{MessageFingerprint, MessageKind};
use spanloom_model::{Digest, Millis};

use crate::context::{Messages, Passage, instructions, last_question};
use crate::fingerprint::SPLIT_PASSAGES;
use crate::sentence::{Sentence, spoken};
use crate::{Embedding, Fit, KeyKind, LinkKey, MatchContext, anchors, hash_id};

/// How many of the replies in a prompt are needed: all that the labeler passes on.
const QUOTED_REPLIES: usize = 6;
/// These bound what one turn asks for and stores, however many calls it makes. The first needs are kept, since they
/// quote the turn before, and the last gives, since the next turn quotes them.
const MAX_NEEDS: usize = 24;
const MAX_REPLY_GIVES: usize = 32;
const MAX_ID_GIVES: usize = 256;
/// So many of a turn's calls are searched for embedded history: the main one, and side calls that come before it.
const MAX_EMBEDDED_NEEDS: usize = 4;
/// So many of a turn's last replies get anchors: the answer, and side calls that come after it.
const ANCHORED_REPLIES: usize = 6;
/// And so many of its last tool requests, one of which may carry the answer.
const ANCHORED_REQUESTS: usize = 2;
/// Ten words. A longer reply at the end of a prompt is one to go on from, and not the start of the next.
const MAX_PREFILL_BYTES: u32 = 48;

/// What matching has to know of a call to a model.
#[derive(Clone, Copy)]
pub struct ModelCall<'a> {
    /// The ID of its `response` record.
    pub id: Digest,
    pub start: Millis,
    pub end: Millis,
    /// The end of its prompt.
    pub input: &'a [MessageFingerprint],
    /// The system prompt before that, and the last questions and replies if tool rounds fill it.
    pub earlier_dialogue: &'a [MessageFingerprint],
    pub output: &'a [MessageFingerprint],
    pub response_id: &'a str,
    pub previous_response_id: &'a str,
    pub has_failed: bool,
    /// A framework made it for its own ends.
    pub is_side_call: bool,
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
    /// Where its prompt has the reply that it follows, if that is inside a user or system message.
    pub embedding: Option<Embedding>,
    /// The last message of its prompt is the start of its reply, and no reply of its own.
    pub has_prefill: bool,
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
    /// Whether it is linked by a reply that the prompt has before the one that `need` stands for.
    pub fn has_skipped(&self, need: &LinkKey) -> bool {
        matches!(self.unseen_replies, Unseen::Last(count) if need.is_history() && count > need.depth as usize)
    }

    /// Notes that `give`, of another trace, has met one of the call's needs.
    pub fn link(&mut self, need: &LinkKey, give: &LinkKey, fit: &Fit) {
        self.follows = Digest::from_bytes(&give.call);
        self.follows_reply = need.is_history() && !need.context.is_tool_request;
        self.unseen_replies = if need.is_latest() { Unseen::None } else { Unseen::Last(need.depth as usize) };
        self.embedding = fit.embedding;
        // If the last message was itself the reply that is met, it is no start of the next.
        self.has_prefill &= need.context.has_prefill || !need.is_history();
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

/// Which of a turn's needs are read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Needs {
    /// Those that are [`LinkKey::is_latest`]. They nearly always suffice, and take a fraction of the work.
    Latest,
    #[default]
    All,
}

/// `calls` are in the order in which they started.
pub fn read_turn<'a>(calls: impl IntoIterator<Item = ModelCall<'a>>, wanted: Needs) -> Turn {
    let mut reader = TurnReader { wanted, ..TurnReader::default() };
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
struct TurnReader<'a> {
    wanted: Needs,
    /// Every hash that a call has given so far, with that call's ID.
    givers: HashMap<u64, Digest>,
    reply_gives: Vec<ReplyGive>,
    id_gives: Vec<LinkKey>,
    needs: Vec<LinkKey>,
    continuations: Vec<Continuation>,
    first_question: Option<&'a MessageFingerprint>,
}

struct ReplyGive {
    key: LinkKey,
    /// It stands for a tool call itself, as opposed to words.
    is_tool_call: bool,
}

impl<'a> TurnReader<'a> {
    fn add(&mut self, call: &ModelCall<'a>, previous: Option<&ModelCall<'_>>) {
        let mut continuation = previous.and_then(|previous| unquoted_tool_round(previous, call)).unwrap_or_default();
        continuation.follows = self.followed_call(call).or(continuation.follows);
        if continuation.follows.is_none() {
            continuation =
                self.after_own_reply(call).or_else(|| renamed_tool_round(previous?, call)).unwrap_or(continuation);
        }
        let prompt: Vec<_> = call.earlier_dialogue.iter().chain(call.input).collect();
        continuation.has_prefill = self.has_prefill(&prompt);
        let quotes_unknown_reply = self.add_needs(call, &prompt, &continuation);
        match continuation.follows {
            Some(followed) => self.close_tool_request(followed),
            None if quotes_unknown_reply => continuation.unseen_replies = Unseen::All,
            None => {}
        }
        if continuation.follows.is_none() {
            self.add_embedded_need(call, &prompt, continuation.has_prefill);
        }
        self.add_gives(call, &prompt);
        self.first_question = self.first_question.or(last_question(&prompt).map(|index| prompt[index]));
        self.continuations.push(continuation);
    }

    /// That call's tool request is answered, so it is not the last thing that a later turn quotes. Its argument may be.
    fn close_tool_request(&mut self, call: Digest) {
        for give in self.reply_gives.iter_mut().filter(|give| give.is_tool_call && give.key.call == call.0) {
            give.key.hash = 0;
        }
        self.drop_surplus_anchors();
    }

    fn drop_surplus_anchors(&mut self) {
        let mut replies = 0;
        let mut requests = 0;
        for give in self.reply_gives.iter_mut().rev().filter(|give| !give.key.anchors.is_empty()) {
            let (count, most) =
                if give.is_tool_call { (&mut requests, ANCHORED_REQUESTS) } else { (&mut replies, ANCHORED_REPLIES) };
            *count += 1;
            if *count > most {
                give.key.anchors.clear();
            }
        }
        self.reply_gives.retain(|give| give.key.hash != 0 || !give.key.anchors.is_empty());
    }

    fn finish(mut self) -> Turn {
        self.drop_surplus_anchors();
        keep_last(&mut self.id_gives, MAX_ID_GIVES);
        let gives = self.reply_gives.into_iter().map(|give| give.key).chain(self.id_gives).collect();
        Turn { gives, needs: self.needs, continuations: self.continuations }
    }

    fn has_prefill(&self, prompt: &Messages<'_>) -> bool {
        let [.., question, last] = prompt else { return false };
        let is_short_reply = last.kind() == MessageKind::Reply && last.weight <= MAX_PREFILL_BYTES;
        question.kind() == MessageKind::Question && is_short_reply && self.giver_of(last).is_none()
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
    fn add_needs(&mut self, call: &ModelCall<'_>, prompt: &Messages<'_>, continuation: &Continuation) -> bool {
        let follows_own_call = continuation.follows.is_some();
        let mut needs = Vec::new();
        let previous_id = hash_id(call.previous_response_id);
        if previous_id != 0 && !self.givers.contains_key(&previous_id) {
            let need = key(call, KeyKind::ResponseId, previous_id, call.start);
            needs.push(LinkKey { response_id: call.previous_response_id.to_owned(), ..need });
        }
        let room = MAX_NEEDS.saturating_sub(self.needs.len());
        let mut depth = 0;
        for (index, message) in self.needed_messages(prompt, follows_own_call).take(QUOTED_REPLIES) {
            if depth > 0 && self.wanted == Needs::Latest {
                break;
            }
            let is_prefill = continuation.has_prefill && index + 1 == prompt.len();
            let is_known = |hash: &u64| follows_own_call && self.needs.iter().any(|known| known.hash == *hash);
            for hash in hashes(message).filter(|hash| room > 0 && !is_known(hash)) {
                let mut context = MatchContext::of_need(prompt, index);
                context.has_prefill = continuation.has_prefill && !is_prefill;
                if call.has_failed {
                    // The user may put it in other words, so this question claims nothing.
                    context.next_question = 0;
                }
                let mut need = LinkKey { context, depth, ..key(call, KeyKind::Reply, hash, call.start) };
                if hash == message.key && !message.sentences.is_empty() && !is_prefill {
                    need.anchors = anchors::of_quotation(last_question(&prompt[..index]).map(|at| prompt[at]), message);
                }
                needs.push(need);
            }
            // A span that covers its own tool rounds quotes requests that no call gave. They are no lost turns.
            depth += u32::from(message.kind() == MessageKind::Reply && !is_prefill);
        }
        needs.truncate(room);
        self.needs.append(&mut needs);
        depth > 0
    }

    /// The messages of the prompt that another trace may have given, latest first, each with its index.
    fn needed_messages<'p>(
        &self,
        prompt: &Messages<'p>,
        follows_own_call: bool,
    ) -> impl Iterator<Item = (usize, &'p MessageFingerprint)> {
        let last_question = last_question(prompt);
        let last_quoted = prompt.iter().rposition(|message| is_quotable(message));
        prompt.iter().copied().enumerate().rev().filter(move |&(index, message)| {
            let is_of_this_turn = last_question.is_some_and(|question| index > question);
            // Tool rounds of earlier turns are passed over. Those of this turn may have begun in an earlier trace.
            let is_wanted = is_quotable(message)
                && (message.kind() == MessageKind::Reply || is_of_this_turn || Some(index) == last_quoted);
            // An older reply that merely equals one of this turn's is still needed.
            let is_given_here = || (is_of_this_turn || follows_own_call) && self.giver_of(message).is_some();
            is_wanted && !is_given_here()
        })
    }

    /// The user and system messages after the prompt's last reply may hold later ones.
    fn add_embedded_need(&mut self, call: &ModelCall<'_>, prompt: &Messages<'_>, has_prefill: bool) {
        if self.needs.iter().filter(|need| need.kind() == KeyKind::Embedded).count() == MAX_EMBEDDED_NEEDS {
            return;
        }
        let asked = &prompt[..last_question(prompt).unwrap_or(0)];
        let first = asked.iter().rposition(|message| message.kind() == MessageKind::Reply).map_or(0, |last| last + 1);
        let mut passages = Vec::new();
        for (index, message) in prompt.iter().enumerate().skip(first) {
            let is_system = message.kind() == MessageKind::System;
            if (is_system || message.kind() == MessageKind::Question) && !message.sentences.is_empty() {
                let later_messages = (prompt.len() - index - 1) as u32;
                passages.push(Passage {
                    sentences: message.sentences.clone(),
                    is_system,
                    later_messages,
                    speaks_of_summary: message.asks_for_summary,
                });
            }
        }
        keep_last(&mut passages, SPLIT_PASSAGES);
        self.blank_own_replies(&mut passages);
        if !passages.is_empty() {
            let context =
                MatchContext { passages, has_prefill, instructions: instructions(prompt), ..Default::default() };
            self.needs.push(LinkKey { context, ..key(call, KeyKind::Embedded, 0, call.start) });
        }
    }

    /// A side call may be sent this turn's own reply, which another chat may have had too.
    fn blank_own_replies(&self, passages: &mut [Passage]) {
        let own = self.reply_gives.iter().rev().filter(|give| !give.is_tool_call && !give.key.anchors.is_empty());
        for said in own.take(ANCHORED_REPLIES).flat_map(|give| spoken(&give.key.context.sentences)) {
            let mut sent = passages.iter_mut().flat_map(|passage| &mut passage.sentences);
            if let Some(bits) = sent.rfind(|bits| Sentence(**bits).hash() == said.hash()) {
                *bits = Sentence(*bits).blanked().0;
            }
        }
    }

    fn add_gives(&mut self, call: &ModelCall<'_>, prompt: &Messages<'_>) {
        let question = last_question(prompt).map(|index| prompt[index]);
        for message in call.output.iter().filter(|message| is_quotable(message)) {
            for hash in hashes(message) {
                self.givers.insert(hash, call.id);
                let mut context = MatchContext::of_give(prompt, message, self.first_question);
                context.is_side_call = call.is_side_call;
                let key = LinkKey {
                    context,
                    response_id: call.response_id.to_owned(),
                    anchors: if hash == message.key { anchors::of_reply(question, message) } else { Vec::new() },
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

/// A first turn that failed has no reply to be quoted, so its retry finds it by the question.
fn add_retry_keys(first: &ModelCall<'_>, turn: &mut Turn) {
    if turn.needs.iter().any(LinkKey::implies_earlier_turn) {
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
