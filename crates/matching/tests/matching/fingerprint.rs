use spanloom_matching::Fingerprinter;
use spanloom_model::envelope::MessageKind;

use crate::{PARAGRAPH, fingerprints, message};

#[test]
fn each_message_has_its_kind() {
    let kinds = fingerprints("S: Be brief. | U: Hi | T: call_1 | R: call_1 | A: Hello");
    let wanted =
        [MessageKind::System, MessageKind::Question, MessageKind::ToolRequest, MessageKind::Other, MessageKind::Reply];
    assert_eq!(Vec::from_iter(kinds.iter().map(|fingerprint| fingerprint.kind())), wanted);
}

#[test]
fn messages_share_a_hash_if_only_their_form_differs() {
    let cases = [
        ("Markdown and case", "A: **Lisbon** is the capital.", "A: lisbon is the capital", true),
        ("reasoning and a speaker", "A: <think>Easy.</think>Assistant: It is.", "A: It is.", true),
        ("the order of JSON keys", r#"A: {"a": 1, "b": 2}"#, r#"A: {"b":2,"a":1}"#, true),
        ("the answer taken out of JSON", r#"A: {"mood": "calm", "say": "It is at ten."}"#, "A: It is at ten.", true),
        ("text added after the opening", &format!("A: {PARAGRAPH}"), &format!("A: {PARAGRAPH} Sources: none"), true),
        ("the manual's example", r#"A: {"say": "Café opens at 9."}"#, "A: Assistant: cafe opens at 9", true),
        ("the same tool call", "T: call_1", "T: call_1", true),
        ("the same emoji", "A: 🙂", "A: 🙂", true),
        ("another emoji", "A: 🙂", "A: 🙁", false),
        ("another tool call", "T: call_1", "T: call_2", false),
        ("another number", "A: It is at 10.", "A: It is at 11.", false),
        (
            "text added within the opening, which only an anchor finds",
            "A: It is at ten.",
            "A: It is at ten. Sources: none",
            false,
        ),
        ("system prompts, which are left out", "S: Be brief.", "S: Be brief.", false),
    ];
    for (case, one, other, wanted) in cases {
        let [one, other] = [one, other].map(|line| fingerprints(line).remove(0));
        assert_eq!(other.key != 0 && [one.key, one.text_key].contains(&other.key), wanted, "{case}");
    }
}

#[test]
fn the_secret_changes_every_hash_and_no_text_is_kept() {
    let line = format!("U: {PARAGRAPH}");
    let [one, other] = ["one", "other"].map(|secret| Fingerprinter::new(secret).reply(&message(&line)));
    assert!(one.key != other.key && one.ending != other.ending && one.words_low != other.words_low);
    assert!(
        one.sentences.len() == 3
            && one.sentences.iter().zip(&other.sentences).all(|(one, other)| one >> 9 != other >> 9)
    );
    assert_eq!(one.json, "");
}

#[test]
fn the_cache_changes_no_fingerprint() {
    let (fresh, cached) = (Fingerprinter::new("secret"), Fingerprinter::with_cache("secret"));
    // The same texts come in each role and place. The long ones are read in part or whole, as their place has it.
    let texts = ["Summarize this.".into(), PARAGRAPH.into(), PARAGRAPH.repeat(15), PARAGRAPH.repeat(100)];
    let mut random = fastrand::Rng::with_seed(1);
    for round in 0..300 {
        let mut line = || format!("{}: {}", ["S", "U", "A"][random.usize(..3)], texts[random.usize(..texts.len())]);
        let lines = Vec::from_iter((0..=round % 12).map(|_| line()));
        let messages = Vec::from_iter(lines.iter().map(|line| message(line)));
        let prompt = Vec::from_iter(&messages);
        assert_eq!(cached.prompt(&prompt), fresh.prompt(&prompt), "round {round}");
        assert_eq!(cached.reply(prompt[0]), fresh.reply(prompt[0]), "round {round}");
    }
    // Far more than there are slots for, so that they share them.
    for number in (0..20_000).chain(0..1_000) {
        let line = format!("A: Room {number}");
        assert_eq!(cached.reply(&message(&line)), fresh.reply(&message(&line)));
    }
}

/// Running deployments have these hashes in Redis and on the traces topic.
#[test]
fn the_hashes_are_those_of_version_one() {
    let long = format!("A: {PARAGRAPH}");
    // Key, text key, ending, weight, and the two halves of the word filter.
    let cases = [
        ("U: Où est la gare? 駅はどこ", "298030d972e9e83e 0 0 17 80000800800000 8005200000008"),
        ("A: 1. **Café** &amp; [bar](https://example.com)", "f9eed9d17c34f786 0 0 7 0 0"),
        (r#"A: {"say": "It is at ten.", "mood": "calm"}"#, "280bb8f90876c4ef 80f5810388cc82e3 0 14 0 0"),
        (&long, "c46ac2e8c1110c50 0 a988a5a c0 0 0"),
        ("A: 🙂", "9852ba4b7a130f3d 0 0 0 0 0"),
        ("T: call_1", "27d7ea6315b2409b 0 0 0 0 0"),
        ("T: ", "f844bbb00ef80d 0 0 0 0 0"),
        ("R: call_1", "15292129ddb0bf59 0 0 0 0 0"),
    ];
    for (line, wanted) in cases {
        let found = Fingerprinter::new("secret").reply(&message(line));
        let hashes =
            [found.key, found.text_key, found.ending.into(), found.weight.into(), found.words_low, found.words_high];
        assert_eq!(hashes.map(|hash| format!("{hash:x}")).join(" "), wanted, "{line}");
    }
}

#[test]
fn so_are_those_of_sentences() {
    for (line, wanted) in [
        ("A: Bot: It's at ten. Bye!", "86cebee4c87b1c20 96f9b9ee5371c20c"),
        ("A: 助理：明天见。Да", "90c7879d91448419 f9818d5538868224 2a24986e45e5e608"),
    ] {
        let found = Fingerprinter::new("secret").reply(&message(line));
        assert_eq!(Vec::from_iter(found.sentences.iter().map(|bits| format!("{bits:x}"))).join(" "), wanted, "{line}");
    }
}

#[test]
fn only_the_last_messages_of_a_prompt_are_split_and_only_their_ends() {
    let has_sentences = |prompt: &str| {
        String::from_iter(
            fingerprints(prompt).iter().map(|message| if message.sentences.is_empty() { '-' } else { 'x' }),
        )
    };
    let exchanges = "U: Well? | A: Yes. | ".repeat(6);
    assert_eq!(has_sentences("S: Be brief. | U: Well?"), "xx");
    assert_eq!(has_sentences(&format!("S: Be brief. | {exchanges}U: Well?")), "-----xxxxxxxxx");
    assert_eq!(has_sentences(&format!("{exchanges}U: Well? | T: call_1 | R: call_1")), "----------xxx--");
    let long = format!("U: {}", "One more. ".repeat(100_000));
    assert_eq!(fingerprints(&long)[0].sentences.len(), 224);
}

#[test]
fn a_word_sets_the_same_bit_whether_or_not_its_question_is_all_ascii() {
    let words =
        |text: &str| fingerprints(&format!("U: {text}")).first().map(|one| [one.words_low, one.words_high]).unwrap();
    for text in [PARAGRAPH, "a", "?A b-2, C!", &"x ".repeat(398)] {
        let ([low, high], [accent_low, accent_high]) = (words(text), words("é"));
        assert_eq!(words(&format!("{text} é")), [low | accent_low, high | accent_high], "{text}");
    }
}
