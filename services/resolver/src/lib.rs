//! The resolver: assembles traces, counts each model call once, and finds each turn's conversation.
//!
//! A trace is held ([`queue`]), read as a whole ([`trace`]), tied to earlier turns ([`link`]) and written out
//! ([`publish`]). [`batch`] takes many traces through those steps together, to share round trips to the store.

mod batch;
mod gaps;
mod held;
mod identity;
mod link;
mod publish;
mod queue;
mod service;
mod settings;
mod state;
mod stored;
mod tasks;
mod trace;

pub use service::Resolver;
pub use settings::ResolverSettings;
