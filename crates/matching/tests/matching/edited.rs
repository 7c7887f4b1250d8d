use spanloom_matching::ScopeKind::{Person, Service};
use spanloom_matching::{ScopeKind, fit};
use spanloom_model::record::HistoryEvidence::{self, EditedReply, Reply};

use crate::{LONG_SENTENCE, PARAGRAPH, QUESTION, SENTENCE, TestCall, by_anchor, give, lookup, need};

const OTHER_QUESTION: &str = "Is breakfast included?";

fn evidence(given: &str, quoted: &str, scope: ScopeKind) -> Option<HistoryEvidence> {
    fit(&give(1, given), &need(2, quoted), by_anchor(scope))?.evidence
}

fn asked(question: &str, reply: &str) -> String {
    format!("U: {question} | A: {reply}")
}

#[test]
fn an_edited_reply_is_known_after_its_question_and_not_after_another() {
    let json = format!(r#"{{"why": "{PARAGRAPH}", "say": "Take the early one."}}"#);
    let cases = [
        ("a name before", SENTENCE, format!("Marisol: {SENTENCE}")),
        ("words before", SENTENCE, format!("Marisol says {SENTENCE}")),
        ("words before one word", "Done.", "Gladly, done.".into()),
        ("sources after", SENTENCE, format!("{SENTENCE}\nSources: timetable")),
        ("a note inside", SENTENCE, SENTENCE.replace("leaves", "leaves (see page 4)")),
        ("a word replaced", SENTENCE, SENTENCE.replace("quarter", "[NUMBER]")),
        ("cut", PARAGRAPH, PARAGRAPH[..30].into()),
        ("cut to a word", SENTENCE, "The".into()),
        ("cut and marked", PARAGRAPH, format!("{}… (interrupted)", &PARAGRAPH[..120])),
        ("a field", &json, "Take the early one.".into()),
        ("after a marker", "Thought: I know this.\nFinal Answer: At seven.", "At seven.".into()),
        ("in Japanese", "始発は七時十五分です。", "案内係：始発は七時十五分です。（時刻表）".into()),
        ("in Russian", "Первый поезд уходит в семь утра.", "Первый поезд".into()),
    ];
    for (case, reply, quotation) in cases {
        let given = asked(QUESTION, reply);
        assert_eq!(evidence(&given, &asked(QUESTION, &quotation), Person), Some(EditedReply), "{case}");
        assert_eq!(evidence(&given, &asked(OTHER_QUESTION, &quotation), Person), None, "{case}");
    }
}

#[test]
fn the_same_question_is_not_enough() {
    let given = asked(QUESTION, SENTENCE);
    assert_eq!(evidence(&given, &given, Person), Some(Reply));
    assert_eq!(evidence(&given, &asked(QUESTION, "None go there on Sundays."), Person), None);
}

#[test]
fn a_long_reply_that_is_whole_outweighs_a_rewritten_question() {
    let quoted = asked(OTHER_QUESTION, &format!("Marisol: {LONG_SENTENCE}"));
    assert_eq!(evidence(&asked(QUESTION, LONG_SENTENCE), &quoted, Person), Some(EditedReply));
}

#[test]
fn replies_that_open_and_end_alike_are_two() {
    let chat = |question, middle| {
        asked(question, &format!("{PARAGRAPH} {middle} Is there anything else I can do for you today?"))
    };
    let given = chat(QUESTION, "Go early.");
    assert_eq!(evidence(&given, &given, Service), Some(Reply));
    for scope in [Person, Service] {
        assert_eq!(evidence(&given, &chat(OTHER_QUESTION, "Bring a towel."), scope), None);
    }
}

#[test]
fn a_question_is_known_inside_a_page_of_context() {
    let wrapped = format!("Context: {}\nQuestion: {QUESTION}\nBe brief.", PARAGRAPH.repeat(6));
    let given = asked(&wrapped, "At seven.");
    assert_eq!(evidence(&given, &asked(QUESTION, "Bot says: At seven. Ref 4"), Person), Some(EditedReply));
    assert_eq!(evidence(&given, &asked(OTHER_QUESTION, "Bot says: At seven. Ref 4"), Person), None);
}

#[test]
fn a_short_reply_is_known_by_the_tool_round_before_it() {
    let chat = |id| format!("U: Go on | T: {id} | R: {id} | A: Done.");
    assert_eq!(evidence(&chat("call_1"), &chat("call_1"), Service), Some(Reply));
    assert_eq!(evidence(&chat("call_1"), &chat("call_2"), Service), None);
}

#[test]
fn strangers_are_not_joined_by_the_start_of_a_common_answer_or_by_a_greeting_in_any_script() {
    let hours = |reply| asked("What are your opening hours?", reply);
    assert_eq!(evidence(&hours("We are open 9 to 5."), &hours("We are open until 8 today."), Service), None);
    let greeting = asked("Привет", "Привет!");
    assert_eq!([Person, Service].map(|scope| evidence(&greeting, &greeting, scope)), [Some(Reply), None]);
}

#[test]
fn a_classifier_s_example_is_not_the_call_that_gave_the_same_label() {
    let examples = "U: I love it | A: good | U: I hate it | A: bad | U: Best day ever | A: good";
    assert_eq!(evidence(&format!("{examples} | U: Best day ever, truly | A: good"), examples, Person), None);
    let example = r#"U: I love it | A: {"label": "a good review"}"#;
    let given =
        TestCall::new(1, &format!("{example} | U: Best day ever"), r#"A: {"label": "a good review", "sure": true}"#)
            .turn()
            .gives;
    let needs = TestCall::new(2, &format!("{example} | U: Awful"), "").turn().needs;
    assert_eq!(given[1].hash, needs[1].hash);
    assert_eq!(fit(&given[1], &needs[1], lookup(&needs[1], Person)), None);
}
