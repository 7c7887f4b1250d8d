//! What a trace still lacks, and how long that is worth waiting for.

use foldhash::{HashMap, HashSet};
use spanloom_model::Millis;
use spanloom_model::outline::Item;
use spanloom_otlp::SpanOutline;

use crate::ResolverSettings;

/// A prompt is logged when its call starts, and the span is sent only when the call ends. A call that is known to be
/// running is given this many times `trace_wait`.
const OPEN_CALL_WAITS: Millis = 4;

/// For a call with no messages, from a sender that is not known to log them. If it does, this is how it becomes known.
const SILENT_CALL_WAIT: Millis = 250;

#[derive(Default)]
pub(super) struct Gaps {
    spans: HashSet<u64>,
    logs: HashSet<u64>,
    /// Spans that a child or a log record names, and that have not come.
    missing: HashMap<u64, WaitClass>,
    /// How many of those are of each class.
    missing_counts: [usize; 3],
    /// Calls whose reply has come as a log record.
    answered: HashSet<u64>,
    /// Calls whose reply is expected to.
    unanswered: HashSet<u64>,
    /// A call has no messages on its span.
    has_silent_call: bool,
    /// Some log record holds a lone message, some a reply, and some a whole call.
    has_logged_message: bool,
    has_logged_reply: bool,
    has_logged_call: bool,
    /// Its spans are of a library whose log records tell of the same work, and are preferred.
    awaits_logs: bool,
    /// For such a library, the time of the latest logged prompt or tool result, and the end of the latest logged call.
    last_input: u64,
    last_call: u64,
}

/// How long a missing span is waited for.
#[derive(Clone, Copy)]
enum WaitClass {
    /// It may never come: it is in another process, or the library drops it.
    Short,
    Normal,
    /// It is a call that has logged its prompt and no reply yet.
    OpenCall,
}

impl Gaps {
    /// Says whether the span is new.
    pub fn add_span(&mut self, item: &Item, service_logs_content: bool) -> bool {
        if !self.spans.insert(item.span_id) {
            return false;
        }
        if let Some(class) = self.missing.remove(&item.span_id) {
            self.missing_counts[class as usize] -= 1;
        }
        let facts = item.facts.as_ref();
        self.expect(item.parent_span_id, || {
            let may_never_come = facts.is_some_and(|facts| facts.parents_may_be_dropped)
                || matches!(SpanOutline::read(&item.otlp).kind_name(), "server" | "consumer");
            if may_never_come { WaitClass::Short } else { WaitClass::Normal }
        });
        self.awaits_logs |= facts.is_some_and(|facts| facts.in_spans_and_logs);
        let call = facts.filter(|facts| facts.operation().is_inference()).and_then(|facts| facts.call.as_ref());
        if let Some(call) = call.filter(|call| !call.summary && item.content.is_none()) {
            self.has_silent_call = true;
            if (call.content_in_logs || service_logs_content) && !self.answered.contains(&item.span_id) {
                self.unanswered.insert(item.span_id);
            }
        }
        true
    }

    /// Says whether the log record is new.
    pub fn add_log(&mut self, item: &Item) -> bool {
        if !self.logs.insert(item.log_id) {
            return false;
        }
        let is_message = item.content.as_ref().is_some_and(|content| content.fragment);
        self.has_logged_message |= is_message;
        let is_call = !is_message && item.facts.as_ref().is_some_and(|facts| facts.call.is_some());
        self.has_logged_call |= is_call;
        if item.facts.as_ref().is_some_and(|facts| facts.in_spans_and_logs) {
            if is_call {
                self.last_call = self.last_call.max(item.end);
            } else if item.content.as_ref().is_some_and(|content| !content.input.is_empty()) {
                self.last_input = self.last_input.max(item.end);
            }
        }
        match &item.content {
            Some(content) if content.output.is_empty() => self.expect(item.span_id, || WaitClass::OpenCall),
            Some(_) => {
                self.has_logged_reply = true;
                self.expect(item.span_id, || WaitClass::Normal);
                self.unanswered.remove(&item.span_id);
                self.answered.insert(item.span_id);
            }
            None => {}
        }
        true
    }

    fn expect(&mut self, span_id: u64, class: impl FnOnce() -> WaitClass) {
        if span_id != 0 && !self.spans.contains(&span_id) && !self.missing.contains_key(&span_id) {
            let class = class();
            self.missing.insert(span_id, class);
            self.missing_counts[class as usize] += 1;
        }
    }

    fn lacks(&self, class: WaitClass) -> bool {
        self.missing_counts[class as usize] > 0
    }

    /// The same as [`Self::wait`], for log records that name no trace. No span will come, but a message needs its call.
    pub fn wait_without_trace(&self, settings: &ResolverSettings) -> Millis {
        if (self.has_logged_message && !self.has_logged_call) || self.last_input > self.last_call {
            settings.trace_wait.millis() * OPEN_CALL_WAITS
        } else if self.has_logged_message && !self.has_logged_reply {
            settings.trace_wait.millis()
        } else {
            settings.log_wait.millis()
        }
    }

    /// How long after the latest arrival the rest may yet come.
    pub fn wait(&self, may_get_ai: bool, settings: &ResolverSettings) -> Millis {
        if self.lacks(WaitClass::OpenCall) || (self.spans.is_empty() && self.last_input > self.last_call) {
            settings.trace_wait.millis() * OPEN_CALL_WAITS
        } else if self.lacks(WaitClass::Normal) || self.spans.is_empty() {
            settings.trace_wait.millis()
        } else if self.lacks(WaitClass::Short) || !self.unanswered.is_empty() || may_get_ai || self.awaits_logs {
            settings.log_wait.millis()
        } else if self.has_silent_call {
            settings.grace.millis().max(SILENT_CALL_WAIT)
        } else {
            settings.grace.millis()
        }
    }
}

#[cfg(test)]
mod tests {
    use spanloom_model::facts::Operation;
    use spanloom_model::outline::{Call, Content, Facts};

    use super::*;

    fn span(span_id: u64, parent_span_id: u64) -> Item {
        Item { span_id, parent_span_id, ..Item::default() }
    }

    /// Span 2, with no messages and no parent.
    fn call(content_in_logs: bool) -> Item {
        let call = Some(Call { content_in_logs, ..Call::default() });
        Item { facts: Some(Facts { operation: Operation::Chat.into(), call, ..Facts::default() }), ..span(2, 0) }
    }

    /// A prompt or a reply, logged under span 2.
    fn log(is_reply: bool) -> Item {
        let content = Content { output: Vec::from_iter(is_reply.then(Default::default)), ..Content::default() };
        Item { log_id: 1 + u64::from(is_reply), content: Some(content), ..span(2, 0) }
    }

    #[test]
    fn the_wait_is_that_of_what_is_most_worth_waiting_for() {
        let dropped_parent =
            Item { facts: Some(Facts { parents_may_be_dropped: true, ..Facts::default() }), ..span(2, 1) };
        let cases = [
            ("complete", vec![span(2, 1), span(1, 0)], 20),
            ("a call with no messages", vec![call(false)], 250),
            ("a call whose messages are logged", vec![call(true)], 6_000),
            ("with its prompt", vec![call(true), log(false)], 6_000),
            ("with its reply", vec![call(true), log(true)], 250),
            ("with its reply first", vec![log(true), call(true)], 250),
            ("a parent that the library may drop", vec![dropped_parent], 6_000),
            ("any other parent", vec![span(2, 1)], 30_000),
            ("a reply without its span", vec![span(1, 0), log(true)], 30_000),
            ("a prompt without its span", vec![span(3, 1), log(false)], 120_000),
        ];
        for (case, items, wanted) in cases {
            let mut gaps = Gaps::default();
            let mut add = |item: &Item| if item.log_id == 0 { gaps.add_span(item, false) } else { gaps.add_log(item) };
            assert!(items.iter().all(&mut add), "{case}: each is new");
            assert!(!items.iter().any(&mut add), "{case}: each is a repeat");
            assert_eq!(gaps.wait(false, &ResolverSettings::default()), wanted, "{case}");
        }
    }

    #[test]
    fn a_message_with_no_trace_waits_for_its_call() {
        let message = |is_reply: bool| {
            let mut item = Item { span_id: 0, ..log(is_reply) };
            item.content.iter_mut().for_each(|content| content.fragment = true);
            item
        };
        let logged_call = || Item { span_id: 0, log_id: 3, ..call(false) };
        let cases = [
            ("a call alone", vec![logged_call()], 6_000),
            ("a question alone", vec![message(false)], 120_000),
            ("with its call", vec![message(false), logged_call()], 30_000),
            ("with its reply too", vec![message(false), logged_call(), message(true)], 6_000),
        ];
        for (case, items, wanted) in cases {
            let mut gaps = Gaps::default();
            assert!(items.iter().all(|item| gaps.add_log(item)));
            assert_eq!(gaps.wait_without_trace(&ResolverSettings::default()), wanted, "{case}");
        }
    }
}
