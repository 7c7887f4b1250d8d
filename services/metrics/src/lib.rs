//! Bounded Prometheus metrics from records.
