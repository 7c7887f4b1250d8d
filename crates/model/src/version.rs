//! Every stored format has a version, and no release reads a later one than it knows.

/// Trying again cannot help, and going on could misread data: the service stops.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{what} has format version {found}, and this release reads up to {known}: upgrade Spanloom")]
pub struct LaterVersion {
    pub what: &'static str,
    pub found: u32,
    pub known: u32,
}

/// Refuses data that a later release wrote.
pub fn check_version(what: &'static str, found: u32, known: u32) -> Result<(), LaterVersion> {
    if found > known { Err(LaterVersion { what, found, known }) } else { Ok(()) }
}
