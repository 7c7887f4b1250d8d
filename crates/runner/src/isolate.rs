//! Keeps a bug that one trace or signal sets off from stopping all the others.

use std::panic::{AssertUnwindSafe, catch_unwind};

use spanloom_store::StoreError;

use crate::Outbox;

/// The detail of a dead letter whose reason is `internal_error`.
pub const PANICKED: &str = "the service panicked";

/// Runs `work` on a batch. If it panics, runs it on each item alone, and returns the indexes of those that panic again.
///
/// What a failed run put in the outbox is taken out, and `restore` undoes what it did to an item. What it wrote to the
/// store stays, as after a transaction that aborts.
pub fn isolate_panics<Item>(
    batch: &mut [Item],
    outbox: &mut Outbox,
    mut work: impl FnMut(&mut [Item], &mut Outbox) -> Result<(), StoreError>,
    restore: impl Fn(&mut Item),
) -> Result<Vec<usize>, StoreError> {
    let mut succeeds = |items: &mut [Item]| {
        let savepoint = outbox.savepoint();
        match catch_unwind(AssertUnwindSafe(|| work(items, outbox))) {
            Ok(outcome) => outcome.map(|()| true),
            Err(_) => {
                outbox.roll_back(savepoint);
                items.iter_mut().for_each(&restore);
                Ok(false)
            }
        }
    };
    let mut panicking = Vec::new();
    if !succeeds(batch)? {
        for index in 0..batch.len() {
            if !succeeds(&mut batch[index..=index])? {
                panicking.push(index);
            }
        }
    }
    Ok(panicking)
}
