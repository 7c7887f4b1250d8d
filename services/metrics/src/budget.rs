//! Shares the lines of a scrape between projects.
//!
//! A third of the lines is reserved, in equal shares for the projects. The rest is a pool. A project may borrow from
//! the pool no more than it leaves free, so that a late project finds room after a noisy one: of a pool of 60,000
//! lines, the first project can take 30,000, the next 15,000, and so on.

use crate::settings::MetricsSettings;
use crate::tables::Table;

/// Set aside for the pipeline's own metrics.
const PIPELINE_LINES: usize = 1_000;
/// Set aside for `HELP` and `TYPE`.
const COMMENT_LINES: usize = 100;
const OTHER_LINES: usize = PIPELINE_LINES + COMMENT_LINES;
/// What the settings must leave for a project. It does not grow with new metrics, so that valid settings stay valid.
const LEAST_LINES_PER_PROJECT: usize = 347;
/// One line in this many is reserved, and the rest are pooled.
const RESERVED_ONE_IN: usize = 3;
/// A line with more bytes of labels counts as more than one, which bounds the size of a scrape as well.
const LABEL_BYTES_PER_LINE: usize = 400;

pub struct Budget {
    /// What a project may use without borrowing, beside its fallback rows.
    share: usize,
    /// What is left of the pool.
    free: usize,
    convention_names: bool,
}

impl Budget {
    pub fn new(settings: &MetricsSettings) -> Self {
        // The overflow project has a share too.
        let shares = Self::projects_with_room(settings).saturating_add(1);
        let lines = settings.max_lines.saturating_sub(OTHER_LINES);
        let convention_names = settings.convention_names;
        let fallback = fallback_lines(convention_names);
        let share = (lines / RESERVED_ONE_IN / shares).max(fallback);
        Self { share: share - fallback, free: lines.saturating_sub(share.saturating_mul(shares)), convention_names }
    }

    pub fn min_lines(settings: &MetricsSettings) -> usize {
        let per_project = LEAST_LINES_PER_PROJECT + fallback_lines(settings.convention_names) - fallback_lines(false);
        OTHER_LINES + (settings.max_projects + 1) * per_project
    }

    /// `max_projects`, or fewer if `max_lines` has no room for the fallback rows of that many.
    pub fn projects_with_room(settings: &MetricsSettings) -> usize {
        let shares = settings.max_lines.saturating_sub(OTHER_LINES) / fallback_lines(settings.convention_names);
        settings.max_projects.min(shares.saturating_sub(1)).max(1)
    }

    /// How many lines a new row takes from the budget.
    pub fn lines_charged(&self, table: Table, label_bytes: usize) -> usize {
        (row_lines(table, self.convention_names) * label_bytes.max(LABEL_BYTES_PER_LINE)).div_ceil(LABEL_BYTES_PER_LINE)
    }

    /// Adds `charge` to what a project has `used`, if there is room.
    pub fn take(&mut self, used: &mut usize, charge: usize) -> bool {
        let borrowed = self.borrowed(*used + charge);
        let more = borrowed - self.borrowed(*used);
        if more > 0 && borrowed + more > self.free {
            return false;
        }
        self.free -= more;
        *used += charge;
        true
    }

    pub fn give_back(&mut self, used: &mut usize, charge: usize) {
        self.free += self.borrowed(*used) - self.borrowed(*used - charge);
        *used -= charge;
    }

    fn borrowed(&self, used: usize) -> usize {
        used.saturating_sub(self.share)
    }
}

/// The lines of all the fallback rows that one project can have. They are always reserved.
fn fallback_lines(convention_names: bool) -> usize {
    Table::ALL.iter().map(|table| row_lines(*table, convention_names) * table.fallback_rows()).sum()
}

fn row_lines(table: Table, convention_names: bool) -> usize {
    table.lines() * if convention_names && table.convention_name().is_some() { 2 } else { 1 }
}
