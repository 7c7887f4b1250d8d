//! Table tests of analysis: which calls count and for how much, and whose each span is.

use spanloom_model::facts::{Context, Operation};

use super::same_call::distance;
use super::*;
use crate::state::values::StoredCall;
use crate::testing::{SECOND, Span, agent, chat, span, trace, usage};

/// A case's name, its spans, and the span ID and usage of each call that is to be counted.
type Case<'a> = (&'a str, &'a [Span], &'a [(u64, &'a str)]);

/// In the order given, and in reverse.
fn assert_counted(cases: &[Case<'_>]) {
    for (case, spans, wanted) in cases {
        let wanted = Vec::from_iter(wanted.iter().map(|(span_id, counts)| (*span_id, usage(counts))));
        for spans in [spans.to_vec(), spans.iter().rev().cloned().collect()] {
            let (trace, history) = (trace(&spans), TraceHistory::default());
            let tree = Tree::new(&trace.members);
            let contexts = Contexts::new(&trace, &tree, &history, &[]);
            let calls = find_calls(&trace, &tree, &contexts, &history).calls;
            let counted = calls.iter().filter(|call| call.counted).map(|call| (call.source.span_id, call.facts.usage));
            assert_eq!(Vec::from_iter(counted), wanted, "{case}");
        }
    }
}

fn with_model(span: Span, model: &str) -> Span {
    span.call(|call| call.request_model = model.into())
}

fn with_id(span: Span, response_id: &str) -> Span {
    span.call(|call| call.response_id = response_id.into())
}

#[test]
fn nested_descriptions_of_one_call_pool_every_kind_of_token() {
    const ALL: &str = "100 20 60 10 5";
    assert_counted(&[
        ("both have all", &[chat(1, 0, ALL), chat(2, 1, ALL)], &[(2, ALL)]),
        ("only the outer has any", &[chat(1, 0, ALL), chat(2, 1, "")], &[(2, ALL)]),
        ("only the inner has any", &[chat(1, 0, ""), chat(2, 1, ALL)], &[(2, ALL)]),
        ("the inner has zeros", &[chat(1, 0, ALL), chat(2, 1, "0 0")], &[(2, ALL)]),
        ("each has some parts", &[chat(1, 0, "100 20 60 - -"), chat(2, 1, "100 20 - 10 5")], &[(2, ALL)]),
        ("they differ on a part", &[chat(1, 0, "100 20 70"), chat(2, 1, "100 20 60")], &[(2, "100 20 60")]),
        (
            "three deep",
            &[chat(1, 0, "100 20 60"), chat(2, 1, "100 20 - - 5").during(2, 9), chat(3, 2, "100 20 - 10")],
            &[(3, ALL)],
        ),
        ("an agent over one call", &[agent(1, 0, ALL), chat(2, 1, "100 20")], &[(2, ALL)]),
        ("through a plain span", &[chat(1, 0, ALL), span(2, 1), chat(3, 2, "")], &[(3, ALL)]),
    ]);
}

#[test]
fn a_total_counts_only_where_no_call_accounts_for_it() {
    const TOTAL: &str = "300 50 160 30 15";
    let [first, second] = ["100 20 60 10 5", "200 30 100 20 10"];
    let tool = span(2, 1).operation(Operation::ExecuteTool);
    assert_counted(&[
        ("above its calls", &[agent(1, 0, TOTAL), chat(2, 1, first), chat(3, 1, second)], &[(2, first), (3, second)]),
        (
            "beside them",
            &[span(1, 0), agent(4, 1, TOTAL), chat(2, 1, first), chat(3, 1, second)],
            &[(2, first), (3, second)],
        ),
        ("above calls with no usage", &[agent(1, 0, TOTAL), chat(2, 1, ""), chat(3, 1, "")], &[(2, ""), (3, TOTAL)]),
        ("an agent above fewer tokens", &[agent(1, 0, TOTAL), chat(2, 1, first)], &[(2, first)]),
        (
            "a chat span above fewer tokens",
            &[chat(1, 0, TOTAL), chat(2, 1, first), chat(3, 1, "")],
            &[(2, first), (3, second)],
        ),
        (
            "above a call that lacks usage",
            &[agent(1, 0, TOTAL), chat(2, 1, first), chat(3, 1, "")],
            &[(2, first), (3, second)],
        ),
        (
            "above calls that lack only the cache",
            &[agent(1, 0, "300 50 260"), chat(2, 1, "100 20"), chat(3, 1, "200 30")],
            &[(2, "100 20 60"), (3, "200 30 200")],
        ),
        ("above nothing", &[agent(1, 0, TOTAL)], &[(1, TOTAL)]),
        ("with no usage, above nothing", &[agent(1, 0, "")], &[]),
        ("above a tool's call that it repeats", &[agent(1, 0, first), tool.clone(), chat(3, 2, first)], &[(3, first)]),
        (
            "above a tool's call that it leaves out",
            &[agent(1, 0, second), tool, chat(3, 2, first)],
            &[(1, second), (3, first)],
        ),
        ("while a call with a missing parent ran", &[agent(1, 0, TOTAL), chat(3, 2, first)], &[(3, first)]),
    ]);
}

#[test]
fn a_call_within_another_is_a_second_call_if_it_differs() {
    let [outer, inner] = [chat(1, 0, "100 20"), chat(2, 1, "7 1")];
    let both = [(1, "100 20"), (2, "7 1")];
    assert_counted(&[
        ("in model", &[with_model(outer.clone(), "gpt-4o"), with_model(inner.clone(), "o3")], &both),
        ("in response ID", &[with_id(outer.clone(), "a"), with_id(inner.clone(), "b")], &both),
        ("in kind", &[outer.clone(), inner.clone().operation(Operation::Embeddings)], &both),
        ("only in the model's full name", &[with_model(outer, "openai/o3"), with_model(inner, "o3")], &[(2, "7 1")]),
    ]);
}

#[test]
fn a_call_that_begins_when_its_parent_has_ended_is_a_second_call() {
    let [first, second] = [chat(1, 0, "100 20").during(1, 2), chat(2, 1, "100 20").during(2, 3)];
    let both = [(1, "100 20"), (2, "100 20")];
    let as_agent = |span: &Span| span.clone().operation(Operation::InvokeAgent).call(|call| call.summary = true);
    let same_id = |span: &Span| with_id(span.clone(), "chatcmpl-Bq7x2LmN0pRs4TuV");
    assert_counted(&[
        ("with the same tokens", &[first.clone(), second.clone()], &both),
        ("of agents that have only totals", &[as_agent(&first), as_agent(&second)], &both),
        ("beneath their total", &[agent(9, 0, "200 40"), chat(1, 9, "100 20").during(1, 2), second.clone()], &both),
        ("but not if that had no outcome", &[chat(1, 0, "").during(1, 2), second.clone()], &both[1..]),
        ("or has its ID", &[same_id(&first), same_id(&second)], &both[1..]),
        ("or if it only reports the counts", &[first, second.during(2, 2)], &both[1..]),
    ]);
}

#[test]
fn twins_in_two_branches_are_one_call() {
    let one = |counts| chat(2, 1, counts).during(2, 10);
    let twin = |id, counts| chat(id, 1, counts).during(3, 10).by("other");
    let in_workflow = Context { workflow: "booking".into(), ..Context::default() };
    assert_counted(&[
        ("with the same tokens", &[one("100 20 60"), twin(3, "100 20 - 10 5")], &[(2, "100 20 60 10 5")]),
        ("with no usage in one", &[one(""), twin(3, "100 20")], &[(2, "100 20")]),
        ("the one that knows more stands", &[one("100 20"), twin(3, "100 20").context(in_workflow)], &[(3, "100 20")]),
        ("with other tokens", &[one("100 20"), twin(3, "100 21")], &[(2, "100 20"), (3, "100 21")]),
        ("by one instrumentation", &[one("100 20"), twin(3, "100 20").by("app")], &[(2, "100 20"), (3, "100 20")]),
        (
            "only the nearer of two",
            &[one("9 1"), twin(3, "9 1"), twin(4, "9 1").during(4, 10)],
            &[(2, "9 1"), (4, "9 1")],
        ),
        ("with two models", &[with_model(one(""), "o3"), with_model(twin(3, "9 1"), "gpt-4o")], &[(2, ""), (3, "9 1")]),
    ]);
}

#[test]
fn what_two_descriptions_of_one_call_may_differ_in() {
    let bare = StoredCall {
        span_id: 1,
        instrumentation: 1,
        start: 10 * SECOND,
        duration: 10 * SECOND,
        ..StoredCall::default()
    };
    let full = StoredCall { response_id: 1, input_tokens: Some(9), output_tokens: Some(1), reply: 1, ..bare };
    let [bare_twin, twin] = [bare, full].map(|call| StoredCall { span_id: 2, instrumentation: 2, ..call });
    let read_again = StoredCall { start: 99 * SECOND, has_unique_id: true, ..twin };
    let log = StoredCall { from_log: true, duration: 0, start: 99 * SECOND, ..bare_twin };
    let cases = [
        ("nothing known but their time", bare_twin, true),
        ("under half of the time", StoredCall { duration: 4 * SECOND, ..bare_twin }, false),
        (
            "under half of the time, and the tokens",
            StoredCall { duration: 4 * SECOND, input_tokens: Some(9), ..bare_twin },
            true,
        ),
        ("the tokens, at another time", StoredCall { start: 21 * SECOND, response_id: 0, ..twin }, false),
        ("a short ID, at another time", StoredCall { start: 99 * SECOND, ..twin }, false),
        ("a unique ID, at another time", read_again, true),
        ("a unique ID, and other tokens at another time", StoredCall { input_tokens: Some(5), ..read_again }, false),
        ("all but the ID", StoredCall { response_id: 2, ..twin }, true),
        ("another ID, and no reply", StoredCall { response_id: 2, reply: 0, ..twin }, false),
        ("another reply", StoredCall { reply: 2, ..bare_twin }, false),
        ("zeros for tokens", StoredCall { input_tokens: Some(0), ..bare_twin }, true),
        ("a failure", StoredCall { error: true, ..bare_twin }, false),
        ("embeddings", StoredCall { is_beside_chat: true, ..twin }, false),
        ("the same instrumentation", StoredCall { instrumentation: 1, ..twin }, false),
        ("a log record in its span", StoredCall { span_id: 1, ..log }, true),
        ("a log record with its tokens", StoredCall { input_tokens: Some(9), ..log }, true),
        ("a log record with neither", log, false),
    ];
    for (case, other, wanted) in cases {
        assert_eq!([distance(&full, &other).is_some(), distance(&other, &full).is_some()], [wanted; 2], "{case}");
    }
    assert!(distance(&full, &read_again) < distance(&full, &bare_twin));
}

/// Written as `user=ann session=s`.
fn context(fields: &str) -> Context {
    let mut context = Context::default();
    for (name, value) in fields.split_whitespace().map(|field| field.split_once('=').unwrap()) {
        let field = match name {
            "user" => &mut context.user,
            "anonymous" => &mut context.anonymous,
            "session" => &mut context.session,
            "conversation" => &mut context.conversation,
            "agent" => &mut context.agent_name,
            "agent_id" => &mut context.agent_id,
            _ => panic!("no such field: {name}"),
        };
        *field = value.into();
    }
    context
}

#[test]
fn each_span_takes_what_it_lacks_from_its_ancestors_and_then_from_the_trace() {
    // What a root and its three children say, and what they end up with.
    let cases = [
        ("from the root", ["user=ann", "", "", ""], ["user=ann"; 4]),
        ("from a sibling", ["", "", "session=s", ""], ["session=s"; 4]),
        ("from the earliest", ["", "session=a", "session=b", ""], ["session=a", "session=a", "session=b", "session=a"]),
        ("an agent only downwards", ["", "agent=a", "", ""], ["", "agent=a", "", ""]),
        (
            "its own stays",
            ["conversation=a", "conversation=b", "", ""],
            ["conversation=a", "conversation=b", "conversation=a", "conversation=a"],
        ),
        (
            "no other agent's ID",
            ["agent=a agent_id=1", "agent=b", "agent=a", ""],
            ["agent=a agent_id=1", "agent=b", "agent=a agent_id=1", "agent=a agent_id=1"],
        ),
        ("signing in", ["anonymous=x", "user=ann anonymous=x", "", ""], ["user=ann anonymous=x"; 4]),
        ("two users", ["", "user=ann session=s", "user=bob", ""], ["", "user=ann session=s", "user=bob", ""]),
        ("two visitors", ["", "anonymous=x", "anonymous=y", ""], ["", "anonymous=x", "anonymous=y", ""]),
        (
            "no other user's browser",
            ["user=ann anonymous=x", "user=bob", "", ""],
            ["user=ann anonymous=x", "user=bob", "user=ann anonymous=x", "user=ann anonymous=x"],
        ),
    ];
    for (case, said, wanted) in cases {
        let spans = (1..).zip(said).map(|(id, fields)| span(id, u64::from(id > 1)).context(context(fields)));
        let trace = trace(&Vec::from_iter(spans));
        let contexts = Contexts::new(&trace, &Tree::new(&trace.members), &TraceHistory::default(), &[]);
        assert_eq!([0, 1, 2, 3].map(|member| contexts.of(member).clone()), wanted.map(context), "{case}");
    }
}

#[test]
fn a_trace_has_one_part_for_each_person_and_explicit_id() {
    // What two calls say, and the part of each.
    let cases = [
        ("one user", ["user=ann", ""], [0, 0]),
        ("one user in two sessions", ["user=ann session=a", "session=b"], [0, 0]),
        ("two users", ["user=ann", "user=bob"], [0, 1]),
        ("two visitors", ["anonymous=x", "anonymous=y"], [0, 1]),
        ("two IDs", ["conversation=a", "conversation=b"], [0, 1]),
    ];
    for (case, [one, other], wanted) in cases {
        let trace = trace(&[chat(2, 1, "").context(context(one)), chat(3, 1, "").context(context(other))]);
        let mut analysis = Analysis::new(&trace, &TraceHistory::default(), &[]);
        analysis.divide_into_parts(&trace, &TraceHistory::default(), false);
        assert_eq!([0, 1].map(|member| analysis.part_of(member).unwrap().member), wanted, "{case}");
    }
}
