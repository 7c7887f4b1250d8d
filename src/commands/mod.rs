//! One module for each command.

pub mod config;
pub mod dead_letter;
pub mod demo;
pub mod dev;
pub mod dialects;
pub mod doctor;
pub mod enrich;
pub mod entities;
pub mod key;
pub mod lint;
pub mod prices;
mod reading;
pub mod schema;
pub mod serve;
pub mod topics;
