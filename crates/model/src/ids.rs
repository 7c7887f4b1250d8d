//! Identifiers, and the hash that derives new ones.

use std::borrow::Cow;
use std::fmt;
use std::hash::Hasher;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use siphasher::sip128::{Hasher128, SipHasher13};

/// Declares a type for a fixed number of bytes that are written as lower-case hex.
macro_rules! hex_id {
    ($(#[$doc:meta])* $name:ident, $bytes:literal) => {
        $(#[$doc])*
        #[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
        pub struct $name(pub [u8; $bytes]);

        impl $name {
            /// OTLP treats an ID of the wrong length, or of all zeros, as absent.
            pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
                let id: [u8; $bytes] = bytes.try_into().ok()?;
                (id != [0; $bytes]).then_some(Self(id))
            }

            pub fn from_hex(text: &str) -> Option<Self> {
                let mut id = [0; $bytes];
                hex::decode_to_slice(text, &mut id).ok()?;
                Self::from_bytes(&id)
            }

            /// Lends the hex digits to `use_text`, without allocating.
            pub fn with_hex<T>(&self, use_text: impl FnOnce(&str) -> T) -> T {
                with_hex(&self.0, use_text)
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.with_hex(|text| formatter.write_str(text))
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::Display::fmt(self, formatter)
            }
        }

        impl Serialize for $name {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                self.with_hex(|text| serializer.serialize_str(text))
            }
        }

        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                Self::from_hex(&String::deserialize(deserializer)?)
                    .ok_or_else(|| serde::de::Error::custom(format!("expected an ID of {} hex digits", $bytes * 2)))
            }
        }

        impl JsonSchema for $name {
            fn inline_schema() -> bool {
                true
            }

            fn schema_name() -> Cow<'static, str> {
                stringify!($name).into()
            }

            fn json_schema(_: &mut SchemaGenerator) -> Schema {
                json_schema!({"type": "string", "pattern": format!("^[0-9a-f]{{{}}}$", $bytes * 2)})
            }
        }
    };
}

hex_id! {
    /// The ID of an OpenTelemetry trace.
    TraceId, 16
}

hex_id! {
    /// The ID of a span within its trace.
    SpanId, 8
}

hex_id! {
    /// A hash that is the same in every process and release. The IDs of records are digests.
    Digest, 16
}

hex_id! {
    /// The SHA-256 of a secret, where a [`Digest`] would be too weak.
    Sha256Hash, 32
}

fn with_hex<const N: usize, T>(bytes: &[u8; N], use_text: impl FnOnce(&str) -> T) -> T {
    const DIGITS: &[u8; 16] = b"0123456789abcdef";
    let mut text = [[0; 2]; N];
    for (pair, byte) in text.iter_mut().zip(bytes) {
        *pair = [DIGITS[usize::from(byte >> 4)], DIGITS[usize::from(byte & 15)]];
    }
    use_text(std::str::from_utf8(text.as_flattened()).unwrap_or_default())
}

impl TraceId {
    /// A made-up ID for data that travels on the traces topic but belongs to no trace.
    pub fn standing_for(digest: Digest) -> Self {
        Self(digest.0)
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
    /// Names the owner of the gateway key that sent the record.
    pub const KEY_OWNER_HEADER: &str = "spanloom-key-owner";

    /// What is kept under `organization/project`, or else under `project`.
    pub fn entry_in<'a, T>(&self, by_name: &'a std::collections::BTreeMap<String, T>) -> Option<&'a T> {
        if by_name.is_empty() {
            return None;
        }
        by_name.get(&format!("{}/{}", self.organization, self.project)).or_else(|| by_name.get(&self.project))
    }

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
