//! The fields of a [`Record`](super::Record). They borrow from its JSON, and are decoded only when asked for, so that a
//! reader pays only for the fields that it uses. A field that is `null` counts as absent.

use std::borrow::Cow;
use std::fmt;
use std::marker::PhantomData;

use serde::Deserialize;
use serde::de::value::StrDeserializer;
use serde::de::{DeserializeOwned, Deserializer, Visitor};
use serde_json::value::RawValue;

use super::RecordError;

/// A JSON string, which spells a `T`: plain text, an ID, a time, or one of an enum's names.
#[derive(Debug)]
pub struct Text<'a, T = String>(Option<Cow<'a, str>>, PhantomData<T>);

impl<T: DeserializeOwned> Text<'_, T> {
    pub fn get(&self) -> Option<&str> {
        self.0.as_deref()
    }

    pub fn or_empty(&self) -> &str {
        self.get().unwrap_or_default()
    }

    pub fn decode(&self) -> Result<Option<T>, RecordError> {
        let decode = |text| T::deserialize(StrDeserializer::<serde::de::value::Error>::new(text));
        self.get().map(decode).transpose().map_err(|_| RecordError::wrong_value::<T>())
    }

    /// `field` is its name, for the error.
    pub fn require(&self, field: &str) -> Result<T, RecordError> {
        self.decode().ok().flatten().ok_or_else(|| RecordError::missing(field))
    }
}

impl Text<'_> {
    pub fn owned(&self) -> Option<String> {
        self.get().map(str::to_owned)
    }

    /// For a field whose meaning depends on the type of the record.
    pub(super) fn spelling<T>(&self) -> Text<'_, T> {
        Text(self.get().map(Cow::Borrowed), PhantomData)
    }
}

impl<T> Default for Text<'_, T> {
    fn default() -> Self {
        Self(None, PhantomData)
    }
}

impl<'de: 'a, 'a, T> Deserialize<'de> for Text<'a, T> {
    #[inline]
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Ok(Self(deserializer.deserialize_any(TextVisitor)?, PhantomData))
    }
}

/// Serde's own reading of an `Option<Cow>` would always copy.
struct TextVisitor;

impl<'de> Visitor<'de> for TextVisitor {
    type Value = Option<Cow<'de, str>>;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("a string")
    }

    fn visit_borrowed_str<E>(self, text: &'de str) -> Result<Self::Value, E> {
        Ok(Some(Cow::Borrowed(text)))
    }

    fn visit_str<E>(self, unescaped: &str) -> Result<Self::Value, E> {
        Ok(Some(Cow::Owned(unescaped.to_owned())))
    }

    fn visit_unit<E>(self) -> Result<Self::Value, E> {
        Ok(None)
    }
}

/// Any other JSON value, which should be a `T`: a number, a list or an object.
#[derive(Debug)]
pub struct Json<'a, T>(Option<&'a RawValue>, PhantomData<T>);

impl<'a, T: Deserialize<'a>> Json<'a, T> {
    pub fn is_present(&self) -> bool {
        self.0.is_some()
    }

    /// The JSON as it was written.
    pub fn raw(&self) -> Option<&'a str> {
        self.0.map(RawValue::get)
    }

    pub fn decode(&self) -> Result<Option<T>, RecordError> {
        self.raw().map(serde_json::from_str).transpose().map_err(|_| RecordError::wrong_value::<T>())
    }

    /// For a list, which is left out when it is empty.
    pub fn decode_or_default(&self) -> Result<T, RecordError>
    where
        T: Default,
    {
        Ok(self.decode()?.unwrap_or_default())
    }
}

impl<T> Default for Json<'_, T> {
    fn default() -> Self {
        Self(None, PhantomData)
    }
}

impl<'de: 'a, 'a, T> Deserialize<'de> for Json<'a, T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Ok(Self(Option::<&'de RawValue>::deserialize(deserializer)?, PhantomData))
    }
}

/// The tests write a record back through each field's decoded type, and compare it with what was read.
#[cfg(test)]
mod write_back {
    use serde::ser::{Error, Serialize, Serializer};

    use super::*;

    impl<T: DeserializeOwned + Serialize> Serialize for Text<'_, T> {
        fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
            self.decode().map_err(S::Error::custom)?.serialize(serializer)
        }
    }

    impl<'a, T: Deserialize<'a> + Serialize> Serialize for Json<'a, T> {
        fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
            self.decode().map_err(S::Error::custom)?.serialize(serializer)
        }
    }
}
