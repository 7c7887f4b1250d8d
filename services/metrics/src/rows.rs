//! All rows, within their bounds.

use std::mem::take;

use foldhash::HashMap;
use spanloom_model::Millis;

use crate::admission::{Admission, OVERFLOW_PROJECT, Overflow, write_fallback_key};
use crate::batch::Observation;
use crate::key;
use crate::row::Row;
use crate::settings::MetricsSettings;
use crate::tables::Table;

const SWEEP_INTERVAL: Millis = 500;

/// For each table, its rows by their keys.
pub type Tables = [HashMap<Box<str>, Row>; Table::ALL.len()];

pub struct Rows {
    live: Tables,
    /// The totals of expired rows, under fallback keys. A scrape does not show them.
    expired: Tables,
    admission: Admission,
    idle_timeout: Millis,
    swept: Millis,
    scratch: Scratch,
}

/// Buffers that are used again, so that a flood of new values costs no allocation.
#[derive(Default)]
struct Scratch {
    folded: String,
    other_key: String,
    overflows: Vec<Overflow>,
}

impl Rows {
    pub fn new(settings: &MetricsSettings) -> Self {
        Self {
            live: Tables::default(),
            expired: Tables::default(),
            admission: Admission::new(settings),
            idle_timeout: settings.idle_timeout.millis(),
            swept: 0,
            scratch: Scratch::default(),
        }
    }

    pub fn observe(&mut self, observation: &Observation<'_>, scrapes: u64) {
        match self.live[observation.table as usize].get_mut(observation.key) {
            Some(row) => row.observe(observation.table, observation.values, scrapes),
            None => self.observe_new_key(observation, scrapes),
        }
    }

    fn observe_new_key(&mut self, observation: &Observation<'_>, scrapes: u64) {
        let Scratch { mut folded, mut other_key, mut overflows } = take(&mut self.scratch);
        let table = observation.table;
        folded.clear();
        self.admission.fold_values(table, observation.key, &mut folded, &mut overflows);
        let (project, values) = key::split(&folded);
        if let Err(overflow) = self.put(&Observation { key: &folded, ..*observation }, scrapes) {
            overflows.push(overflow);
            other_key.clear();
            write_fallback_key(table, project, values, &mut other_key);
            self.put_fallback(&Observation { key: &other_key, ..*observation }, scrapes);
        }
        for overflow in overflows.drain(..) {
            other_key.clear();
            other_key.push_str(project);
            key::push(&mut other_key, self.admission.label_name(overflow));
            key::push(&mut other_key, overflow.cap);
            self.put_fallback(&Observation { table: Table::Overflows, key: &other_key, values: &[Some(1.0)] }, scrapes);
        }
        self.scratch = Scratch { folded, other_key, overflows };
    }

    fn put(&mut self, &Observation { table, key, values }: &Observation<'_>, scrapes: u64) -> Result<(), Overflow> {
        let rows = &mut self.live[table as usize];
        let row = match rows.get_mut(key) {
            Some(row) => row,
            None => {
                let charge = self.admission.admit(table, key)?;
                rows.entry(key.into()).or_insert(Row::new(table, charge))
            }
        };
        row.observe(table, values, scrapes);
        Ok(())
    }

    fn put_fallback(&mut self, observation: &Observation<'_>, scrapes: u64) {
        let admitted = self.put(observation, scrapes);
        debug_assert!(admitted.is_ok(), "the budget sets lines aside for fallback rows");
    }

    /// Drops idle rows. Time is the wall clock's, so that old records in a backlog expire nothing.
    pub fn sweep(&mut self, now: Millis) {
        if now.abs_diff(self.swept) < SWEEP_INTERVAL.unsigned_abs() {
            return;
        }
        self.swept = now;
        for table in Table::ALL {
            self.live[table as usize].retain(|key, row| {
                if now.saturating_sub(*row.idle_since.get_or_insert(now)) < self.idle_timeout {
                    return true;
                }
                self.admission.release(table, key, row.charge);
                let mut folded = String::new();
                write_fallback_key(table, OVERFLOW_PROJECT, key::split(key).1, &mut folded);
                self.expired[table as usize].entry(folded.into()).or_insert_with(|| Row::new(table, 0)).add(row);
                false
            });
        }
    }

    pub fn live(&self) -> &Tables {
        &self.live
    }

    /// The live rows, and what the expired ones had counted.
    pub fn totals(&self) -> Tables {
        let mut totals = self.live.clone();
        for table in Table::ALL {
            for (key, row) in &self.expired[table as usize] {
                totals[table as usize].entry(key.clone()).or_insert_with(|| Row::new(table, 0)).add(row);
            }
        }
        totals
    }
}
