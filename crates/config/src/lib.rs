//! What settings and other files that users write are made of: text files, YAML, values with units, secrets, keys
//! and wildcards.

pub mod file;
pub mod keys;
pub mod units;
pub mod watch;
mod wildcard;
pub mod yaml;

pub use wildcard::Wildcard;
