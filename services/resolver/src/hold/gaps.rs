//! What a trace still lacks, and how long that is worth waiting for.

use foldhash::{HashMap, HashSet};
use spanloom_model::Millis;
use spanloom_model::outline::Item;
use spanloom_otlp::SpanOutline;

use crate::ResolverSettings;

/// Messages are logged when a call starts, and its span is sent when it ends.
const OPEN_CALL_WAITS: Millis = 4;

/// For a call with no messages, from a sender that is not known to log them.
const SILENT_CALL_WAIT: Millis = 250;

#[derive(Default)]
pub(crate) struct Gaps {
    spans: HashSet<u64>,
    logs: HashSet<u64>,
    /// Spans that are named and have not come.
    missing: HashMap<u64, WaitClass>,
    by_patience: [usize; 3],
    /// Calls whose reply has been logged, and those whose reply is yet to be.
    answered: HashSet<u64>,
    unanswered: HashSet<u64>,
    has_silent_call: bool,
}

#[derive(Clone, Copy)]
enum WaitClass {
    /// It is in another process, or the library drops it.
    Short,
    Normal,
    OpenCall,
}

impl Gaps {
    fn expect(&mut self, span_id: u64, patience: impl FnOnce() -> WaitClass) {
        if span_id != 0 && !self.spans.contains(&span_id) && !self.missing.contains_key(&span_id) {
            let patience = patience();
            self.missing.insert(span_id, patience);
            self.by_patience[patience as usize] += 1;
        }
    }

    /// Says whether the span is new.
    pub fn add_span(&mut self, item: &Item, service_logs_content: bool) -> bool {
        if !self.spans.insert(item.span_id) {
            return false;
        }
        if let Some(patience) = self.missing.remove(&item.span_id) {
            self.by_patience[patience as usize] -= 1;
        }
        let facts = item.facts.as_ref();
        self.expect(item.parent_span_id, || {
            let is_short = facts.is_some_and(|facts| facts.parents_may_be_dropped)
                || matches!(SpanOutline::read(&item.otlp).kind_name(), "server" | "consumer");
            if is_short { WaitClass::Short } else { WaitClass::Normal }
        });
        let call = facts.filter(|facts| facts.operation().is_inference()).and_then(|facts| facts.call.as_ref());
        self.has_silent_call |= call.is_some_and(|call| !call.summary) && item.content.is_none();
        let expects_logs = call.is_some_and(|call| !call.summary && (call.content_in_logs || service_logs_content));
        if expects_logs && item.content.is_none() && !self.answered.contains(&item.span_id) {
            self.unanswered.insert(item.span_id);
        }
        true
    }

    pub fn add_log(&mut self, item: &Item) -> bool {
        if !self.logs.insert(item.log_id) {
            return false;
        }
        if let Some(content) = &item.content {
            self.expect(
                item.span_id,
                || if content.output.is_empty() { WaitClass::OpenCall } else { WaitClass::Normal },
            );
            if !content.output.is_empty() {
                self.unanswered.remove(&item.span_id);
                self.answered.insert(item.span_id);
            }
        }
        true
    }

    /// How long after the latest arrival the rest may yet come.
    pub fn wait(&self, may_get_ai: bool, settings: &ResolverSettings) -> Millis {
        match self.by_patience {
            [_, _, open_calls] if open_calls > 0 => settings.trace_wait.millis() * OPEN_CALL_WAITS,
            [_, parents, _] if parents > 0 || self.spans.is_empty() => settings.trace_wait.millis(),
            [unlikely, _, _] if unlikely > 0 || !self.unanswered.is_empty() || may_get_ai => settings.log_wait.millis(),
            _ if self.has_silent_call => settings.grace.millis().max(SILENT_CALL_WAIT),
            _ => settings.grace.millis(),
        }
    }
}
