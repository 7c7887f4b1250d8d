//! The two kinds of time: when a sender says something happened, and when it reached Kafka.

use std::borrow::Cow;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use jiff::fmt::temporal::Pieces;
use jiff::tz::Offset;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

const SECONDS_A_DAY: i32 = 86_400;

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

    /// The end of something that starts at this time and has a record's `duration_ms`.
    pub fn after_millis(self, duration: Option<f64>) -> Self {
        Self(self.0.saturating_add((duration.unwrap_or(0.0) * 1e6) as u64))
    }

    pub fn as_millis(self) -> Millis {
        (self.0 / 1_000_000) as Millis
    }

    /// Reads a date and time in RFC 3339 or ISO 8601. A time with no offset is in UTC.
    pub fn parse(text: &str) -> Option<Self> {
        Self::parse_standard(text).or_else(|| Self::parse_standard(&standardised(text)?))
    }

    fn parse_standard(text: &str) -> Option<Self> {
        let pieces = Pieces::parse(text).ok()?;
        let offset = match pieces.to_numeric_offset() {
            Some(offset) if offset.seconds().abs() < SECONDS_A_DAY => offset,
            // A zone that has only its name, such as `[Europe/Paris]`, would need a database of zones.
            None if pieces.time_zone_annotation().is_none() => Offset::UTC,
            _ => return None,
        };
        let time = offset.to_timestamp(pieces.date().to_datetime(pieces.time()?)).ok()?;
        u64::try_from(time.as_nanosecond()).ok().map(Self)
    }
}

/// Mends the endings that `jiff` refuses: a fraction with no digits or more than nine, and text after the `Z`.
fn standardised(text: &str) -> Option<String> {
    let (whole_seconds, rest) = text.split_at_checked("2026-01-31T12:00:00".len())?;
    let (fraction, zone) = match rest.strip_prefix('.') {
        Some(rest) => rest.split_at(rest.bytes().take_while(u8::is_ascii_digit).count()),
        None => ("", rest),
    };
    let zone = match zone.strip_prefix('Z') {
        Some(offset) if offset.starts_with(['+', '-']) => offset,
        Some(_) => "Z",
        None => zone,
    };
    Some(format!("{whole_seconds}.{fraction:0<9.9}{zone}"))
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

    #[test]
    fn loose_spellings_are_read() {
        let cases = [
            ("1970-01-01 00:00:01", 1_000_000_000),
            ("1970-01-01T00:00:60Z", 59_000_000_000),
            ("1970-01-01T00:00:01.Z", 1_000_000_000),
            ("1970-01-01T01:00:00.1234567899+01:00", 123_456_789),
            ("1970-01-01T00:00:01-00:00", 1_000_000_000),
            ("1970-01-01T00:00:01Z\n", 1_000_000_000),
            ("1970-01-01T00:00:01Z+0000", 1_000_000_000),
            ("1970-01-01T01:00:01+01:00[Europe/Paris]", 1_000_000_000),
            ("2554-07-21T23:34:33.709551615Z", u64::MAX),
        ];
        for (text, nanos) in cases {
            assert_eq!(Nanos::parse(text), Some(Nanos(nanos)), "{text}");
        }
    }

    #[test]
    fn what_names_no_moment_in_range_is_refused() {
        let cases = [
            "",
            "2026-01-31",
            "2026-02-30T12:00:00Z",
            "2026-01-31T12:00:0é",
            "2026-01-31T12:00:00 CET",
            "2026-01-31T12:00:00[Europe/Paris]",
            "1969-12-31T23:59:59Z",
            "2554-07-22T00:00:00Z",
        ];
        for text in cases {
            assert_eq!(Nanos::parse(text), None, "{text}");
        }
    }
}
