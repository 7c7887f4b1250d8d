//! A small run of the accuracy benchmark, `bench/run accuracy`.

use std::sync::Arc;

use spanloom_resolver::ResolverSettings;
use spanloom_store::MemoryStore;
use spanloom_testkit::accuracy::{Order, Outcome, STYLES, Trial};

use crate::rig;

fn run(name: &str, order: Order) -> Outcome {
    let style = STYLES.into_iter().find(|style| style.name == name).unwrap();
    let resolver = rig::resolver(&ResolverSettings::default(), Arc::new(MemoryStore::new(usize::MAX)));
    Trial { styles: &[style], order, conversations: 24, seed: 1 }.run(vec![rig::labeler(), resolver])
}

#[test]
fn turns_that_come_in_time_are_exact_without_a_merge() {
    // These have conversations that nothing tells apart.
    let is_exact = |name: &str| !["lost_turns", "same_greeting", "cached_answer"].contains(&name);
    for name in STYLES.map(|style| style.name).into_iter().filter(|name| is_exact(name)) {
        for order in [Order::Timely, Order::Bulk] {
            assert_eq!(run(name, order).before_merges.exact, 1.0, "{name}, {order:?}");
        }
    }
}

#[test]
fn late_turns_split_conversations_and_merges_mend_them() {
    let Outcome { before_merges, after_merges } = run("response_chain", Order::Shuffled);
    assert!(before_merges.wrongly_split > 0.5 && before_merges.wrongly_joined == 0.0, "{before_merges:?}");
    assert_eq!((after_merges.exact, after_merges.wrongly_joined, after_merges.wrongly_split), (1.0, 0.0, 0.0));
}
