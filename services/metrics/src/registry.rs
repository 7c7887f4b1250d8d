//! What the service writes and the admin server reads.

use std::net::IpAddr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use spanloom_model::Millis;

use crate::batch::Batch;
use crate::exposition;
use crate::rows::{Rows, Tables};
use crate::scrapers::Scrapers;
use crate::settings::MetricsSettings;

/// Prometheus, and the agents that scrape as it does, send this header with every scrape.
pub const SCRAPER_HEADER: &str = "x-prometheus-scrape-timeout-seconds";

/// The product metrics. Clones share them.
#[derive(Clone)]
pub struct Registry {
    settings: Arc<MetricsSettings>,
    state: Arc<Mutex<State>>,
}

struct State {
    rows: Rows,
    scrapers: Scrapers,
}

impl Registry {
    pub fn new(settings: &MetricsSettings) -> Self {
        let state = State { rows: Rows::new(settings), scrapers: Scrapers::default() };
        Self { settings: Arc::new(settings.clone()), state: Arc::new(Mutex::new(state)) }
    }

    /// The true value of every series that has not expired. It changes nothing.
    pub fn render(&self) -> String {
        let tables = self.lock().rows.live().clone();
        self.text(&tables, u64::MAX)
    }

    /// Answers a request from `server` that has [`SCRAPER_HEADER`]. A series that is new to that server is shown at
    /// zero this once, since `rate()` takes a series' first sample as its starting point.
    pub fn render_for_scraper(&self, server: IpAddr) -> String {
        if !self.settings.start_at_zero {
            return self.render();
        }
        let (tables, new_from) = {
            let mut state = self.lock();
            (state.rows.live().clone(), state.scrapers.scrape(server))
        };
        self.text(&tables, new_from)
    }

    /// Everything counted since the start: what expired series held is under the overflow value.
    pub fn render_totals(&self) -> String {
        let tables = self.lock().rows.totals();
        self.text(&tables, u64::MAX)
    }

    /// Works on a copy, so that a scrape does not hold up the service.
    fn text(&self, tables: &Tables, zero_from: u64) -> String {
        exposition::render(tables, &self.settings, zero_from)
    }

    pub(crate) fn settings(&self) -> &MetricsSettings {
        &self.settings
    }

    pub(crate) fn apply(&self, batch: &Batch) {
        let State { rows, scrapers } = &mut *self.lock();
        for observation in batch.observations() {
            rows.observe(&observation, scrapers.scrapes);
        }
    }

    pub(crate) fn sweep(&self, now: Millis) {
        self.lock().rows.sweep(now);
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
