//! The values of a table's metrics under one set of labels.

use spanloom_model::Millis;

use crate::tables::{Metric, Table};

#[derive(Clone)]
pub struct Row {
    /// One for each metric of the table; `None` until it has a value.
    pub series: Box<[Option<Series>]>,
    /// The lines that the row took from the budget.
    pub charge: usize,
    /// `None` if it has changed since the last sweep.
    pub idle_since: Option<Millis>,
}

#[derive(Clone)]
pub struct Series {
    pub sum: f64,
    /// Counts by bucket, not cumulative. The last is for values past every bound. Empty for a counter.
    pub buckets: Box<[u64]>,
    /// How many scrapes Prometheus had made before the series began.
    pub began_at_scrape: u64,
}

impl Series {
    pub fn zero(metric: &Metric, began_at_scrape: u64) -> Self {
        let buckets = if metric.buckets.is_empty() { 0 } else { metric.buckets.len() + 1 };
        Self { sum: 0.0, buckets: vec![0; buckets].into(), began_at_scrape }
    }
}

impl Row {
    pub fn new(table: Table, charge: usize) -> Self {
        Self { series: vec![None; table.metrics().len()].into(), charge, idle_since: None }
    }

    pub fn observe(&mut self, table: Table, values: &[Option<f64>], scrapes: u64) {
        self.idle_since = None;
        for ((series, metric), value) in self.series.iter_mut().zip(table.metrics()).zip(values) {
            let Some(value) = value else { continue };
            let series = series.get_or_insert_with(|| Series::zero(metric, scrapes));
            series.sum += value;
            if let Some(count) = series.buckets.get_mut(metric.buckets.partition_point(|bound| bound < value)) {
                *count += 1;
            }
        }
    }

    pub fn add(&mut self, other: &Self) {
        for (ours, theirs) in self.series.iter_mut().zip(&other.series) {
            match (ours.as_mut(), theirs) {
                (Some(ours), Some(theirs)) => {
                    ours.sum += theirs.sum;
                    ours.buckets.iter_mut().zip(&theirs.buckets).for_each(|(ours, theirs)| *ours += theirs);
                }
                (None, _) => ours.clone_from(theirs),
                (Some(_), None) => {}
            }
        }
    }
}
