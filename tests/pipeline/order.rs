//! Order, batching and redelivery.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use spanloom_config::units::Period;
use spanloom_otlp::request;
use spanloom_runner::Topic;
use spanloom_testkit::audit::Audit;
use spanloom_testkit::traffic::{Plan, Traffic, Workload};

use crate::rig::Rig;
use crate::turn::Turn;

#[test]
fn a_turn_waits_for_the_one_before_it_and_so_needs_no_merge() {
    let mut rig = Rig::new();
    for turn in [Turn::quoting(3, &[1, 2]), Turn::quoting(2, &[1]), Turn::quoting(1, &[])] {
        rig.send(&turn.request());
        rig.wait(Period::seconds(2));
    }
    rig.wait(Period::seconds(1));
    assert_eq!((rig.groups(), rig.records("merge").len()), (vec![vec![1, 2, 3]], 0));
}

#[test]
fn ids_are_the_same_on_replay() {
    let turns = [Turn::quoting(2, &[1]), Turn::quoting(1, &[])];
    let [first, again] =
        [(); 2].map(|()| Rig::after(&turns)).map(|rig| ["span", "response", "merge"].map(|kind| rig.records(kind)));
    assert!(!first[2].is_empty());
    assert_eq!(first, again);
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 60, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    /// Every span may come alone, twice, and long after the rest of its trace has left.
    #[test]
    fn the_final_grouping_depends_on_none_of_them(seed: u64, batch_bytes in prop_oneof![Just(1_usize), 1..20_000_usize], pauses in 0..100_u32) {
        let (mut exports, mut random) = (Vec::new(), fastrand::Rng::with_seed(seed));
        let plan = Plan { concurrency: 4, turns: 4, batch_bytes, ..Plan::new(Workload::Mixed, seed) };
        let truth = Traffic::generate(plan, 100, |export| exports.push(export.payload));
        prop_assert_eq!(exports.iter().flat_map(|export| request::items(export)).count(), truth.spans.len());
        exports.extend(exports.clone().into_iter().filter(|_| random.u32(..4) == 0));
        random.shuffle(&mut exports);
        let mut rig = Rig::new();
        for export in exports {
            rig.send(&export);
            if random.u32(..100) < pauses {
                rig.wait(Period::from_millis(random.u64(..60_000)));
            }
        }
        rig.pipeline.finish().unwrap();
        let mut audit = Audit::default();
        for topic in [Topic::Spans, Topic::Records, Topic::DeadLetter] {
            rig.written(topic).iter().for_each(|record| audit.take(topic, &record.payload));
        }
        prop_assert_eq!(audit.faults(&truth), Vec::<String>::new());
        prop_assert_eq!(audit.grouping(&truth, true).exact, 1.0);
    }
}
