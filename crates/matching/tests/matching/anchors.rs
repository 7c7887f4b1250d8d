use spanloom_matching::ScopeKind::Service;
use spanloom_matching::{KeyKind, LinkKey, Phrases};

use crate::{PARAGRAPH, QUESTION, TestCall, give, need};

fn anchored(phrases: &mut Phrases, chat: &str) -> LinkKey {
    let mut give = give(1, chat);
    phrases.anchor_give(1, Service, &mut give);
    give
}

#[test]
fn a_give_has_two_anchors_and_its_quotation_looks_them_up() {
    let give = anchored(&mut Phrases::default(), &format!("U: {QUESTION} | A: {}", PARAGRAPH.repeat(30)));
    let need = need(2, &format!("U: {QUESTION} | A: Marisol: {} Sources: none.", PARAGRAPH.repeat(30)));
    assert_eq!(give.anchors.len(), 2);
    assert!(give.anchors.iter().all(|anchor| need.anchors.contains(anchor)) && need.anchors.len() <= 16);
}

#[test]
fn so_does_one_whose_question_ends_with_a_long_template() {
    let mut phrases = Phrases::default();
    let rules = String::from_iter((0..6).map(|number| format!(" Rule number {number} holds.")));
    for number in 0..10 {
        let chat = format!("U: Is seat number {number} still free?{rules} | A: Yes, seat {number} is free.");
        let (give, need) = (anchored(&mut phrases, &chat), need(2, &chat));
        assert!(give.anchors.iter().all(|anchor| need.anchors.contains(anchor)), "{number}");
    }
}

#[test]
fn stock_phrases_soon_stop_being_anchors() {
    let mut phrases = Phrases::default();
    let chat =
        |number| format!("U: Yes please | A: {PARAGRAPH} Your seat is number {number}. Thank you for calling us.");
    let anchors = Vec::from_iter((0..40).map(|number| anchored(&mut phrases, &chat(number)).anchors));
    assert_eq!(anchors[0], anchors[1]);
    assert!(anchors[38].iter().all(|anchor| !anchors[39].contains(anchor)), "{:?}", &anchors[38..]);
}

#[test]
fn the_look_ups_of_a_prompt_are_bounded_and_leave_out_its_template() {
    let mut phrases = Phrases::default();
    let rules = String::from_iter((0..100).map(|number| format!("Rule number {number} holds. ")));
    let look_ups = Vec::from_iter((0..10).map(|number| {
        let needs = TestCall::new(1, &format!("S: {rules} | U: Is seat {number} free?"), "").turn().needs;
        let mut need = needs.into_iter().find(|need| need.kind() == KeyKind::Embedded).unwrap();
        phrases.anchor_need(1, &mut need);
        phrases.note_first_turn(1, &need);
        need.anchors.len()
    }));
    assert_eq!((look_ups[0], look_ups[9]), (32, 1));
}
