//! What settings and other files that users write are made of: text files, values with units, secrets and keys.

pub mod file;
pub mod keys;
pub mod units;
