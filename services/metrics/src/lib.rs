//! Bounded Prometheus metrics from records.
//!
//! The registry is our own because the exporter crate can neither cap series nor drop them between scrapes.
//!
//! `/metrics` answers a request that has [`SCRAPER_HEADER`] with [`Registry::render_for_scraper`], so that `rate()`
//! sees every increment, and any other request with [`Registry::render`].

mod admission;
mod batch;
mod budget;
mod exposition;
mod extract;
mod key;
mod label;
mod registry;
mod row;
mod rows;
mod scrapers;
mod service;
mod settings;
mod tables;

pub use registry::{Registry, SCRAPER_HEADER};
pub use service::Metrics;
pub use settings::{MetricsSettings, OptionalLabels};
