//! Messages in a shape of one library's own, which a dialect file asks for by its name.

use schemars::JsonSchema;
use serde::Deserialize;

use super::{adot, monocle};
use crate::features::Features;
use crate::field::Field;
use crate::found::Found;
use crate::messages::{MessageOrigin, Parsed, ReadSide, Side, keep_last, stream};

#[derive(Clone, Copy, Debug, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Shape {
    /// AWS's distribution: `input_list` and `output_list` are split by who speaks, and each content is wrapped.
    Adot,
    /// Monocle: in `input` and `output`, each message is an object whose key is its role.
    Monocle,
    /// The messages of the reply are the chunks of a stream.
    Chunks,
}

impl Shape {
    pub fn of(found: &Found<'_, '_>) -> Option<Self> {
        found.uses(Features::MESSAGE_SHAPE).then(|| found.message_rules().find_map(|(_, rule)| rule.shape))?
    }

    /// `usual` reads the side as if the dialect had no shape.
    pub fn read<'a>(self, found: &Found<'_, 'a>, side: Side, usual: impl Fn() -> ReadSide<'a>) -> ReadSide<'a> {
        let (field, messages) = match self {
            Self::Adot => (side.pick(Field::InputList, Field::OutputList), adot::read(found, side)),
            Self::Monocle => {
                let field = side.pick(Field::Input, Field::Output);
                (field, found.document(field).and_then(monocle::read))
            }
            Self::Chunks if side == Side::Input => return usual(),
            Self::Chunks => {
                let (parsed, origin) = usual();
                return (Parsed { messages: Vec::from_iter(stream::join(parsed.messages)), ..parsed }, origin);
            }
        };
        let Some(mut messages) = messages else { return usual() };
        keep_last(&mut messages);
        (Parsed { messages, ..Parsed::default() }, Some(MessageOrigin::Field(field)))
    }
}
