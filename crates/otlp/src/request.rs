//! The three levels of an export request, which traces and logs number alike: resources, scopes and items.

use crate::Error;
use crate::wire::{self, Payload};

const RESOURCE_BLOCKS: u32 = 1;
/// The scope blocks of a resource block, and the items of a scope block.
const MEMBERS: u32 = 2;

/// Each `ResourceSpans` or `ResourceLogs` of a request.
pub fn resource_blocks(request: &[u8]) -> impl Iterator<Item = &[u8]> + Clone {
    wire::children(request, RESOURCE_BLOCKS)
}

/// The scope blocks of a resource block, or the spans or log records of a scope block.
pub fn members(block: &[u8]) -> impl Iterator<Item = &[u8]> + Clone {
    wire::children(block, MEMBERS)
}

/// Every span or log record of a request.
pub fn items(request: &[u8]) -> impl Iterator<Item = &[u8]> + Clone {
    resource_blocks(request).flat_map(members).flat_map(members)
}

/// All of a block but its members: the resource or scope, the schema URL and any unknown fields.
pub fn heading(block: &[u8]) -> Vec<u8> {
    let mut heading = Vec::new();
    for field in wire::fields(block).flatten().filter(|field| field.number != MEMBERS) {
        heading.extend_from_slice(field.encoded);
    }
    heading
}

/// Checks the three levels, and not what is inside the items.
pub(crate) fn check_framing(request: &[u8]) -> Result<(), Error> {
    fn check(message: &[u8], child_number: u32, levels_below: u8) -> Result<(), Error> {
        for field in wire::fields(message) {
            let field = field?;
            match field.payload {
                _ if field.number != child_number => {}
                Payload::Bytes(child) if levels_below > 0 => check(child, MEMBERS, levels_below - 1)?,
                Payload::Bytes(_) => {}
                _ => return Err(Error::Protobuf("a list has the wrong type")),
            }
        }
        Ok(())
    }
    check(request, RESOURCE_BLOCKS, 2)
}

/// Appends one resource block with one scope to a request. Each item is given in pieces that are joined.
pub fn put_block<'a, const PIECES: usize>(
    request: &mut Vec<u8>,
    resource_heading: &[u8],
    scope_heading: &[u8],
    items: impl Iterator<Item = [&'a [u8]; PIECES]> + Clone,
) {
    let length = |pieces: [&[u8]; PIECES]| pieces.iter().map(|piece| piece.len()).sum::<usize>();
    let scope_size = scope_heading.len() + items.clone().map(|item| wire::delimited_size(length(item))).sum::<usize>();
    wire::put_header(request, RESOURCE_BLOCKS, resource_heading.len() + wire::delimited_size(scope_size));
    request.extend_from_slice(resource_heading);
    wire::put_header(request, MEMBERS, scope_size);
    request.extend_from_slice(scope_heading);
    for pieces in items {
        wire::put_header(request, MEMBERS, length(pieces));
        pieces.iter().for_each(|piece| request.extend_from_slice(piece));
    }
}

/// An upper bound on what [`put_block`] adds to the headings, and to each item.
pub const FRAMING_BYTES: usize = 12;

/// A request cut into requests that each fit a limit.
#[derive(Debug, Default)]
pub struct Split {
    pub requests: Vec<Vec<u8>>,
    /// Items that do not fit even alone.
    pub oversize_items: usize,
}

/// Fails when repeating the headings would make the parts larger than `total_limit` together.
pub fn split(request: &[u8], limit: usize, total_limit: usize) -> Result<Split, Error> {
    let (mut split, mut current, mut total) = (Split::default(), Vec::new(), 0);
    for resource_block in resource_blocks(request) {
        let resource = heading(resource_block);
        for scope_block in members(resource_block) {
            let scope = heading(scope_block);
            let overhead = resource.len() + scope.len() + FRAMING_BYTES;
            let mut items = members(scope_block).peekable();
            while let Some(first) = items.peek() {
                let needed = overhead + wire::delimited_size(first.len());
                if needed > limit {
                    split.oversize_items += 1;
                    items.next();
                    continue;
                }
                if current.len() + needed > limit {
                    split.requests.push(std::mem::take(&mut current));
                }
                let (mut size, mut taken) = (overhead, Vec::new());
                while let Some(item) =
                    items.next_if(|item| current.len() + size + wire::delimited_size(item.len()) <= limit)
                {
                    size += wire::delimited_size(item.len());
                    taken.push([item]);
                }
                put_block(&mut current, &resource, &scope, taken.into_iter());
                total += size;
                if total > total_limit {
                    return Err(Error::TooLarge(total_limit));
                }
            }
        }
    }
    split.requests.extend((!current.is_empty()).then_some(current));
    Ok(split)
}
