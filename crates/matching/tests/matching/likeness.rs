use spanloom_matching::{KnownReplies, Likeness, Quoted};

use crate::{PARAGRAPH, SENTENCE, WORD, message};

fn likeness(line: &str) -> Likeness {
    Likeness::of(&message(line))
}

#[test]
fn a_repeat_is_equal_from_start_to_end() {
    let cases = [
        ("a restyled reply", "A: **Yes**, it is.", "A: yes it is", true),
        ("a question with other spacing", "U: Is it  open?", "U: Is it open?\n", true),
        ("a tool request with another ID", "T: call_1", "T: call_2", true),
        ("an edited question", "U: is it open", "U: Is it open?", false),
        ("another speaker", "U: yes", "A: yes", false),
        ("replies that open alike", &format!("A: {PARAGRAPH} Go."), &format!("A: {PARAGRAPH} Stay."), false),
    ];
    for (case, one, other, wanted) in cases {
        assert_eq!(likeness(one).gist == likeness(other).gist, wanted, "{case}");
    }
    assert_eq!([WORD, SENTENCE].map(|reply| likeness(&format!("A: {reply}")).is_distinctive), [false, true]);
}

#[test]
fn a_quotation_is_known_by_the_resolvers_hashes_too() {
    let [long, go, stay] = ["", " Go.", " Stay."].map(|end| format!("A: {PARAGRAPH}{end}"));
    let json = r#"A: {"mood": "calm", "say": "It is at ten."}"#;
    // The index of the reply, and whether it is quoted whole.
    let cases: [(&str, &[&str], &str, _); 12] = [
        ("the same gist", &["A: **Yes**"], "A: yes", None),
        ("another reply", &["A: Yes"], "A: No", None),
        ("the user's words", &["A: Yes"], "U: Yes", None),
        ("without reasoning", &["A: No", "A: <think>Hm.</think>Yes"], "A: Yes", Some((1, true))),
        ("taken out of JSON", &[json], "A: It is at ten.", Some((0, false))),
        ("after a name", &["A: No", "A: It is at ten."], "A: Marisol: It is at ten. Sources: none", Some((1, false))),
        ("cut short", &["A: No", &long], "A: The first train", Some((1, false))),
        (
            "after a marker",
            &["A: Thought: Easy.\nAnswer: It is at ten.", "A: No"],
            "A: It is at ten.",
            Some((0, false)),
        ),
        ("with nothing in common", &[&long], "A: It is at ten.", None),
        ("added to", &[&long], &go, Some((0, false))),
        ("one of two that open alike", &[&go, &stay], &format!("A: <b>{PARAGRAPH}</b> Stay."), Some((1, true))),
        ("either of two that open alike", &[&go, &stay], &long, None),
    ];
    for (case, replies, quotation, wanted) in cases {
        let mut known = KnownReplies::default();
        replies.iter().map(|reply| likeness(reply)).for_each(|reply| known.add(reply.gist, reply.reply_keys));
        let quotation = likeness(quotation);
        let wanted =
            wanted.map(|(index, is_whole): (usize, _)| Quoted { gist: likeness(replies[index]).gist, is_whole });
        assert_eq!(known.quoted_in_other_form(quotation.gist, quotation.reply_keys), wanted, "{case}");
    }
}

/// Running deployments have these hashes in their transcripts.
#[test]
fn the_gists_are_those_of_version_one() {
    for (line, wanted) in [
        ("U: Où est la gare?", 0x6fc2_a4e1_498c_83e5),
        ("A: **Café**, at 10.", 0x7842_1773_db8d_352d),
        ("T: call_1", 0xe46e_e228_bca0_5f43),
    ] {
        assert_eq!(likeness(line).gist, wanted, "{line}");
    }
}
