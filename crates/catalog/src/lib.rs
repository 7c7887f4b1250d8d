//! The entity catalog: rules, in Arcane's export format, that say what a span is and what matters about it.

mod catalog;
mod entity;
mod finding;
mod format;
mod hidden;
mod highlights;
mod messages;
mod read;
mod rules;
mod templates;
mod watch;

pub use catalog::{Catalog, Imported, Placement};
pub use entity::Entity;
pub use finding::{CatalogError, Finding};
pub use format::json_schema;
pub use templates::TEMPLATE_NAMES;
pub use watch::WatchedCatalog;
