//! Bearer keys. Settings hold only their hashes.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use spanloom_model::ids::Sha256Hash;

/// The SHA-256 of a key, as 64 hex digits. `spanloom key new` makes a key and its hash.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[schemars(inline)]
pub struct KeyHash(Sha256Hash);

impl KeyHash {
    pub fn of(key: &str) -> Self {
        Self(Sha256Hash(Sha256::digest(key.as_bytes()).into()))
    }

    /// Reads the value of an `Authorization` header.
    pub fn of_bearer(authorization: &str) -> Option<Self> {
        let (scheme, key) = authorization.trim().split_once(' ')?;
        scheme.eq_ignore_ascii_case("bearer").then(|| Self::of(key.trim()))
    }

    pub fn bytes(&self) -> [u8; 32] {
        self.0.0
    }
}

impl std::fmt::Display for KeyHash {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.fmt(formatter)
    }
}
