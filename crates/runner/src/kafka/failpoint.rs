//! Named points at which the fault tests crash a service or break a guarantee. Other builds have none.
//!
//! `FAILPOINT=crash_before_commit:3` aborts the process the third time it gets there.

#[cfg(feature = "failpoints")]
pub(super) fn is_set(point: &str) -> bool {
    use std::sync::LazyLock;
    use std::sync::atomic::{AtomicU64, Ordering};

    static CHOSEN: LazyLock<String> = LazyLock::new(|| std::env::var("FAILPOINT").unwrap_or_default());
    static VISITS: AtomicU64 = AtomicU64::new(0);
    let (name, visit) = CHOSEN.split_once(':').unwrap_or((&CHOSEN, "1"));
    name == point && VISITS.fetch_add(1, Ordering::Relaxed) + 1 >= visit.parse().unwrap_or(1)
}

#[cfg(not(feature = "failpoints"))]
pub(super) fn is_set(_point: &str) -> bool {
    false
}

pub(super) fn crash_at(point: &str) {
    if is_set(point) {
        std::process::abort();
    }
}
