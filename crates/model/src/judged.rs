//! Which answer a piece of feedback judges.
//!
//! The feedback service decides this, and names the answer in the record that it publishes. If that answer had not
//! arrived by then, a transcript finds it later by the same rule.

use crate::{Nanos, SpanId};

/// A model call, as far as the rule needs to know it.
pub trait Answer {
    fn response_id(&self) -> Option<&str>;
    /// Whether this span describes the call. Several may.
    fn has_span(&self, span_id: SpanId) -> bool;
    /// It did not fail, and is not embeddings.
    fn is_reply(&self) -> bool;
    fn end(&self) -> Nanos;
}

/// What a signal names, beside its trace.
#[derive(Clone, Copy, Default)]
pub struct Named<'a> {
    pub response_id: Option<&'a str>,
    pub span_id: Option<SpanId>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MatchedBy {
    ResponseId,
    /// The signal names a span of the call itself.
    OwnSpan,
    /// The signal names the trace, or a span above the call.
    LastReply,
}

pub struct Closest<'a, A> {
    pub answer: &'a A,
    pub matched_by: MatchedBy,
    /// False if the signal names another response, which has not come. The answer then only tells whose turn it was.
    pub is_judged: bool,
}

/// The answer that comes closest to what a signal names.
///
/// - `in_trace` are the answers of the trace that the signal names.
/// - `with_response_id` is an answer from any trace that has the response ID that the signal names.
/// - `is_in_scope` says whether an answer may be taken for the last reply.
pub fn closest_answer<'a, A: Answer>(
    named: Named<'_>,
    in_trace: &[&'a A],
    with_response_id: Option<&'a A>,
    is_in_scope: impl Fn(&A) -> bool,
) -> Option<Closest<'a, A>> {
    let in_trace = || in_trace.iter().copied();
    let closest = |answer: &'a A, matched_by| {
        let is_judged = named.response_id.zip(answer.response_id()).is_none_or(|(named, own)| named == own);
        Closest { answer, matched_by, is_judged }
    };
    // A cache may give several answers one ID, and then the trace tells which is meant.
    if named.response_id.is_some()
        && let Some(answer) = in_trace().find(|answer| answer.response_id() == named.response_id).or(with_response_id)
    {
        return Some(closest(answer, MatchedBy::ResponseId));
    }
    if let Some(span_id) = named.span_id
        && let Some(answer) = in_trace().find(|answer| answer.has_span(span_id))
    {
        return Some(closest(answer, MatchedBy::OwnSpan));
    }
    // A call that is no reply is taken only if there is no other.
    let last =
        in_trace().filter(|answer| is_in_scope(answer)).max_by_key(|answer| (answer.is_reply(), answer.end()))?;
    Some(closest(last, MatchedBy::LastReply))
}

#[cfg(test)]
mod tests {
    use super::MatchedBy::{LastReply, OwnSpan, ResponseId};
    use super::*;

    /// Its number is its span's ID, and when it ended.
    struct Call {
        number: u64,
        response_id: Option<&'static str>,
        is_reply: bool,
    }

    impl Answer for Call {
        fn response_id(&self) -> Option<&str> {
            self.response_id
        }

        fn has_span(&self, span_id: SpanId) -> bool {
            span_id.number() == self.number
        }

        fn is_reply(&self) -> bool {
            self.is_reply
        }

        fn end(&self) -> Nanos {
            Nanos(self.number)
        }
    }

    const FIRST: Call = Call { number: 1, response_id: Some("first"), is_reply: true };
    const NAMELESS: Call = Call { number: 2, response_id: None, is_reply: true };
    const LAST: Call = Call { number: 3, response_id: Some("last"), is_reply: true };
    const FAILED: Call = Call { number: 4, response_id: None, is_reply: false };
    const IN_ANOTHER_TRACE: Call = Call { number: 9, response_id: Some("first"), is_reply: true };

    fn named(response_id: Option<&str>, span: u64) -> Named<'_> {
        Named { response_id, span_id: SpanId::from_number(span) }
    }

    #[test]
    fn the_most_exact_name_decides() {
        let all: &[&Call] = &[&LAST, &FAILED, &FIRST, &NAMELESS];
        let cases: [(_, _, &[&Call], _); 10] = [
            ("a response before a span", named(Some("first"), 3), all, Some((1, ResponseId, true))),
            ("a response in another trace", named(Some("first"), 3), &[&LAST], Some((9, ResponseId, true))),
            ("a call's own span", named(None, 1), all, Some((1, OwnSpan, true))),
            ("the span of a failed call", named(None, 4), all, Some((4, OwnSpan, true))),
            ("another span", named(None, 7), all, Some((3, LastReply, true))),
            ("a trace with only a failure", named(None, 0), &[&FAILED], Some((4, LastReply, true))),
            ("a trace with no call", named(None, 0), &[], None),
            ("a lost response, and a trace", named(Some("lost"), 0), all, Some((3, LastReply, false))),
            ("a lost response, and a span", named(Some("lost"), 1), all, Some((1, OwnSpan, false))),
            ("a response whose ID was not recorded", named(Some("lost"), 2), all, Some((2, OwnSpan, true))),
        ];
        for (case, named, in_trace, expected) in cases {
            let elsewhere = (named.response_id == Some("first")).then_some(&IN_ANOTHER_TRACE);
            let found = closest_answer(named, in_trace, elsewhere, |_| true);
            assert_eq!(found.map(|found| (found.answer.number, found.matched_by, found.is_judged)), expected, "{case}");
        }
    }

    #[test]
    fn the_scope_limits_only_the_last_reply() {
        let find =
            |named| closest_answer(named, &[&FIRST, &LAST], None, |call| call.number == 1).unwrap().answer.number;
        assert_eq!([named(None, 0), named(None, 3), named(Some("last"), 0)].map(find), [1, 3, 3]);
    }
}
