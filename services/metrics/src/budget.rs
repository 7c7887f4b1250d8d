//! Shares the lines of a scrape between projects.
//!
//! A third of the lines is split into equal shares that nobody else can take. The rest is a pool, from which a project
//! may borrow no more than it leaves free, so that a late project finds room after a noisy one.

use crate::settings::MetricsSettings;
use crate::tables::Table;

/// For the pipeline's own metrics, and for the `HELP` and `TYPE` lines of ours.
const OTHER_LINES: usize = 1_000 + 100;
/// A line with more bytes of labels counts as more than one, which bounds the size of a scrape as well.
const LABEL_BYTES_PER_LINE: usize = 400;

pub struct Budget {
    /// What a project may use without borrowing, beside its series of last resort.
    share: usize,
    free: usize,
}

impl Budget {
    pub fn new(settings: &MetricsSettings) -> Self {
        // The projects that find no place share one more.
        let places = settings.max_projects.saturating_add(1);
        let lines = settings.max_lines.saturating_sub(OTHER_LINES);
        let share = (lines / 3 / places).max(last_resort_lines());
        Self { share: share - last_resort_lines(), free: lines.saturating_sub(share.saturating_mul(places)) }
    }

    pub fn least_lines(max_projects: usize) -> usize {
        OTHER_LINES + (max_projects + 1) * last_resort_lines()
    }

    pub fn price(table: Table, label_bytes: usize) -> usize {
        (table.lines() * label_bytes.max(LABEL_BYTES_PER_LINE)).div_ceil(LABEL_BYTES_PER_LINE)
    }

    /// Adds `price` to what a project has `used`, if there is room.
    pub fn take(&mut self, used: &mut usize, price: usize) -> bool {
        let borrowed = self.borrowed(*used + price);
        let more = borrowed - self.borrowed(*used);
        if more > 0 && borrowed + more > self.free {
            return false;
        }
        self.free -= more;
        *used += price;
        true
    }

    pub fn give_back(&mut self, used: &mut usize, price: usize) {
        self.free += self.borrowed(*used) - self.borrowed(*used - price);
        *used -= price;
    }

    fn borrowed(&self, used: usize) -> usize {
        used.saturating_sub(self.share)
    }
}

/// The lines that a project needs to keep its totals when it has no others.
fn last_resort_lines() -> usize {
    Table::ALL.iter().map(|table| table.lines() * table.last_resort_rows()).sum()
}
