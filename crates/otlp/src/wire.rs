//! The protobuf wire format, one field at a time.

use crate::Error;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Payload<'a> {
    Varint(u64),
    Fixed64(u64),
    Fixed32(u32),
    Bytes(&'a [u8]),
}

#[derive(Clone, Copy, Debug)]
pub struct Field<'a> {
    pub number: u32,
    pub payload: Payload<'a>,
    /// The whole field, with its tag.
    pub encoded: &'a [u8],
}

/// The fields of one message. It ends after the first error.
#[derive(Clone, Debug)]
pub struct Fields<'a>(&'a [u8]);

pub fn fields(message: &[u8]) -> Fields<'_> {
    Fields(message)
}

/// The length-delimited fields numbered `number`, as far as the message is readable.
pub fn children(message: &[u8], number: u32) -> impl Iterator<Item = &[u8]> + Clone {
    fields(message).filter_map(move |field| match field {
        Ok(Field { number: found, payload: Payload::Bytes(child), .. }) if found == number => Some(child),
        _ => None,
    })
}

impl<'a> Fields<'a> {
    #[inline(always)]
    fn varint(&mut self) -> Option<u64> {
        let (&first, rest) = self.0.split_first()?;
        if first < 0x80 {
            self.0 = rest;
            return Some(first.into());
        }
        let mut value = u64::from(first & 0x7f);
        for (index, &byte) in rest.iter().take(9).enumerate() {
            value |= u64::from(byte & 0x7f) << (7 * (index + 1));
            if byte < 0x80 {
                self.0 = &rest[index + 1..];
                // The tenth byte has room for one bit.
                return (index < 8 || byte < 2).then_some(value);
            }
        }
        None
    }

    #[inline(always)]
    fn take(&mut self, length: usize) -> Option<&'a [u8]> {
        let (taken, rest) = self.0.split_at_checked(length)?;
        self.0 = rest;
        Some(taken)
    }

    #[inline(always)]
    fn field(&mut self) -> Option<Field<'a>> {
        let start = self.0;
        let tag = self.varint()?;
        let payload = match tag & 7 {
            2 => {
                let length = self.varint()?.try_into().ok()?;
                Payload::Bytes(self.take(length)?)
            }
            0 => Payload::Varint(self.varint()?),
            1 => Payload::Fixed64(u64::from_le_bytes(self.take(8)?.try_into().ok()?)),
            5 => Payload::Fixed32(u32::from_le_bytes(self.take(4)?.try_into().ok()?)),
            _ => return None,
        };
        let number = u32::try_from(tag >> 3).ok().filter(|number| (1..1 << 29).contains(number))?;
        Some(Field { number, payload, encoded: &start[..start.len() - self.0.len()] })
    }
}

/// The message is cut short, or is not protobuf.
#[derive(Clone, Copy, Debug)]
pub struct Malformed;

impl From<Malformed> for Error {
    fn from(_: Malformed) -> Self {
        Self::Protobuf("a field is cut short or has no valid tag")
    }
}

/// Such a field must not be passed on, since a strict reader would refuse the whole request for it.
pub(crate) const WRONG_TYPE: Error = Error::Protobuf("a field has the wrong type");

impl<'a> Iterator for Fields<'a> {
    type Item = Result<Field<'a>, Malformed>;

    #[inline(always)]
    fn next(&mut self) -> Option<Self::Item> {
        if self.0.is_empty() {
            return None;
        }
        let field = self.field();
        if field.is_none() {
            self.0 = &[];
        }
        Some(field.ok_or(Malformed))
    }
}

#[inline]
fn put_raw_varint(out: &mut Vec<u8>, mut value: u64) {
    while value >= 0x80 {
        out.push(value as u8 | 0x80);
        value >>= 7;
    }
    out.push(value as u8);
}

/// The bytes that a length-delimited field with a one-byte tag takes.
pub fn delimited_size(length: usize) -> usize {
    1 + (length | 1).ilog2() as usize / 7 + 1 + length
}

pub fn put_varint(out: &mut Vec<u8>, number: u32, value: u64) {
    put_raw_varint(out, u64::from(number) << 3);
    put_raw_varint(out, value);
}

pub fn put_fixed64(out: &mut Vec<u8>, number: u32, value: u64) {
    put_raw_varint(out, u64::from(number) << 3 | 1);
    out.extend_from_slice(&value.to_le_bytes());
}

pub fn put_fixed32(out: &mut Vec<u8>, number: u32, value: u32) {
    put_raw_varint(out, u64::from(number) << 3 | 5);
    out.extend_from_slice(&value.to_le_bytes());
}

/// The tag and length of a field whose bytes the caller appends.
#[inline]
pub fn put_header(out: &mut Vec<u8>, number: u32, length: usize) {
    put_raw_varint(out, u64::from(number) << 3 | 2);
    put_raw_varint(out, length as u64);
}

#[inline]
pub fn put_bytes(out: &mut Vec<u8>, number: u32, bytes: &[u8]) {
    put_header(out, number, bytes.len());
    out.extend_from_slice(bytes);
}

/// A nested message whose length is known only once `write` has written it.
pub fn put_message<T>(out: &mut Vec<u8>, number: u32, write: impl FnOnce(&mut Vec<u8>) -> T) -> T {
    put_header(out, number, 0);
    let start = out.len();
    let result = write(out);
    let length = out.len() - start;
    if length < 0x80 {
        out[start - 1] = length as u8;
    } else {
        let mut prefix = Vec::with_capacity(5);
        put_raw_varint(&mut prefix, length as u64);
        out.splice(start - 1..start, prefix);
    }
    result
}
