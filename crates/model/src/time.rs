//! The two kinds of time: when a sender says something happened, and when it reached Kafka.

use std::borrow::Cow;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// Milliseconds since the Unix epoch, by the clocks of Kafka's producers and of our own processes.
pub type Millis = i64;

pub fn now() -> Millis {
    millis(SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default())
}

pub fn millis(duration: Duration) -> Millis {
    // Far below the maximum, so that sums of times and waits cannot overflow.
    duration.as_millis().min(1 << 53) as Millis
}

/// Nanoseconds since the Unix epoch by a sender's clock, written as RFC 3339.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Nanos(pub u64);

impl Nanos {
    pub fn from_millis(time: Millis) -> Self {
        Self(u64::try_from(time).unwrap_or(0).saturating_mul(1_000_000))
    }

    pub fn as_millis(self) -> Millis {
        (self.0 / 1_000_000) as Millis
    }

    /// Reads RFC 3339. A time with no offset is in UTC.
    pub fn parse(text: &str) -> Option<Self> {
        let (local, offset_minutes) = split_offset(text).unwrap_or((text, 0));
        let since_epoch = humantime::parse_rfc3339_weak(local).ok()?.duration_since(UNIX_EPOCH).ok()?;
        u64::try_from(since_epoch.as_nanos()).ok()?.checked_sub_signed(offset_minutes * 60_000_000_000).map(Self)
    }
}

/// Takes off an ending such as `+02:00` or `-0530`, which `humantime` does not read.
fn split_offset(text: &str) -> Option<(&str, i64)> {
    let (local, offset) = text.split_at(text.rfind(['+', '-']).filter(|sign| *sign > "2026-01-31".len())?);
    let (hours, minutes) = offset[1..].split_at_checked(2)?;
    let number = |digits: &str, limit| digits.parse::<i64>().ok().filter(|number| digits.len() == 2 && *number < limit);
    let length = number(hours, 24)? * 60 + number(minutes.strip_prefix(':').unwrap_or(minutes), 60)?;
    Some((local, if offset.starts_with('-') { -length } else { length }))
}

impl std::fmt::Display for Nanos {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        humantime::format_rfc3339_micros(UNIX_EPOCH + Duration::from_nanos(self.0)).fmt(formatter)
    }
}

impl Serialize for Nanos {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Nanos {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::parse(&String::deserialize(deserializer)?)
            .ok_or_else(|| serde::de::Error::custom("expected a time such as 2026-01-31T12:00:00Z"))
    }
}

impl JsonSchema for Nanos {
    fn inline_schema() -> bool {
        true
    }

    fn schema_name() -> Cow<'static, str> {
        "Time".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({"type": "string", "format": "date-time"})
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_offset_is_taken_off() {
        let noon = Some(Nanos(1_769_860_800_500_000_000));
        for time in ["12:00:00.5Z", "12:00:00.5", "12:00:00.5+0000", "14:00:00.5+02:00", "06:30:00.5-0530"] {
            assert_eq!(Nanos::parse(&format!("2026-01-31T{time}")), noon, "{time}");
        }
        for time in ["12:00:00+2", "12:00:00+25:00", "12:00:00+é0", "12:00:00-"] {
            assert_eq!(Nanos::parse(&format!("2026-01-31T{time}")), None, "{time}");
        }
    }
}
