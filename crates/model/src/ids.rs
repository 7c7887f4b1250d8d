//! Identifiers, and the hash that derives new ones.

use std::borrow::Cow;
use std::fmt;
use std::hash::Hasher;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use siphasher::sip128::{Hasher128, SipHasher13};

/// A fixed number of bytes that is written as lower-case hex.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct HexId<const N: usize>(pub [u8; N]);

pub type TraceId = HexId<16>;
pub type SpanId = HexId<8>;
/// A hash that is the same in every process and release.
pub type Digest = HexId<16>;

impl<const N: usize> HexId<N> {
    /// OTLP treats an ID of the wrong length, or of all zeros, as absent.
    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let id: [u8; N] = bytes.try_into().ok()?;
        (id != [0; N]).then_some(Self(id))
    }

    pub fn from_hex(text: &str) -> Option<Self> {
        let mut id = [0; N];
        hex::decode_to_slice(text, &mut id).ok()?;
        Self::from_bytes(&id)
    }

    pub fn with_hex<T>(&self, use_text: impl FnOnce(&str) -> T) -> T {
        const DIGITS: &[u8; 16] = b"0123456789abcdef";
        let mut text = [[0; 2]; N];
        for (pair, byte) in text.iter_mut().zip(self.0) {
            *pair = [DIGITS[usize::from(byte >> 4)], DIGITS[usize::from(byte & 15)]];
        }
        use_text(std::str::from_utf8(text.as_flattened()).unwrap_or_default())
    }
}

impl Digest {
    /// Each part is hashed with its length, so no two lists of parts run together.
    pub fn of(parts: &[&[u8]]) -> Self {
        let mut hasher = SipHasher13::new();
        for part in parts {
            hasher.write(&(part.len() as u64).to_le_bytes());
            hasher.write(part);
        }
        Self(hasher.finish128().as_bytes())
    }

    /// Half of the digest, never zero, for where zero stands for "none".
    pub fn short(self) -> u64 {
        (u128::from_le_bytes(self.0) as u64).max(1)
    }
}

impl SpanId {
    pub fn from_number(number: u64) -> Option<Self> {
        Self::from_bytes(&number.to_be_bytes())
    }

    pub fn number(self) -> u64 {
        u64::from_be_bytes(self.0)
    }
}

impl<const N: usize> fmt::Display for HexId<N> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.with_hex(|text| formatter.write_str(text))
    }
}

impl<const N: usize> fmt::Debug for HexId<N> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, formatter)
    }
}

impl<const N: usize> Serialize for HexId<N> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.with_hex(|text| serializer.serialize_str(text))
    }
}

impl<'de, const N: usize> Deserialize<'de> for HexId<N> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::from_hex(&String::deserialize(deserializer)?)
            .ok_or_else(|| serde::de::Error::custom(format!("expected an ID of {} hex digits", N * 2)))
    }
}

impl<const N: usize> JsonSchema for HexId<N> {
    fn inline_schema() -> bool {
        true
    }

    fn schema_name() -> Cow<'static, str> {
        format!("Hex{N}").into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({"type": "string", "pattern": format!("^[0-9a-f]{{{}}}$", N * 2)})
    }
}

/// The organization and project that data belongs to. Equal IDs of two tenants never meet.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Tenant {
    pub organization: String,
    pub project: String,
}

impl Tenant {
    pub const DEFAULT_NAME: &str = "default";
    /// The Kafka record headers in which the gateway names the sender's tenant.
    pub const ORGANIZATION_HEADER: &str = "spanloom-organization";
    pub const PROJECT_HEADER: &str = "spanloom-project";

    pub fn new(organization: impl Into<String>, project: impl Into<String>) -> Self {
        Self { organization: organization.into(), project: project.into() }
    }

    /// Stands for the tenant in store keys and derived IDs.
    pub fn digest(&self) -> Digest {
        Digest::of(&[self.organization.as_bytes(), self.project.as_bytes()])
    }

    /// The Kafka key `organization/project/id`. Slashes in the first two are escaped, so it is unambiguous.
    pub fn record_key(&self, id: &str) -> String {
        let mut key = String::with_capacity(self.organization.len() + self.project.len() + id.len() + 2);
        for name in [&self.organization, &self.project] {
            if name.contains(['%', '/']) {
                key.push_str(&name.replace('%', "%25").replace('/', "%2F"));
            } else {
                key.push_str(name);
            }
            key.push('/');
        }
        key.push_str(id);
        key
    }
}

impl Default for Tenant {
    fn default() -> Self {
        Self::new(Self::DEFAULT_NAME, Self::DEFAULT_NAME)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parts_do_not_run_together() {
        assert_ne!(Digest::of(&[b"ab", b"c"]), Digest::of(&[b"a", b"bc"]));
        assert_ne!(Tenant::new("a/b", "c").record_key("d"), Tenant::new("a", "b/c").record_key("d"));
    }

    #[test]
    fn zero_and_short_ids_are_absent() {
        assert_eq!(SpanId::from_bytes(&[0; 8]), None);
        assert_eq!(SpanId::from_bytes(&[1; 7]), None);
        assert_eq!(SpanId::from_hex("00000000000000Ff").unwrap().to_string(), "00000000000000ff");
    }
}
