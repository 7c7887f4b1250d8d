//! The resolver: assembles traces, counts each model call once, and finds each turn's conversation.
//!
//! A trace is held ([`hold`]), read as a whole ([`analyse`]), tied to earlier turns ([`link`]) and written out
//! ([`publish`]). [`batch`] takes many traces through those steps together, to share round trips to the store.

mod analyse;
mod batch;
mod hold;
mod identity;
mod link;
mod publish;
mod service;
mod settings;
mod state;

pub use service::Resolver;
pub use settings::ResolverSettings;
