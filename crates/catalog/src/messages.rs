//! Turns an entity's `messageMatching` into the rule that a dialect would have under `messages`.

use spanloom_dialects::{KeyPatterns, MessageRule, WrittenPatterns};

use crate::finding::Mistakes;
use crate::format::{FlatKeys, MessageMatching, given};

const FIELD: &str = "messageMatching";

pub fn compile(definition: &MessageMatching, mistakes: &mut Mistakes) -> Option<MessageRule> {
    let kind = given(&definition.kind).unwrap_or_default();
    let is_flat = mistakes.choose(FIELD, kind, &[("canonical", false), ("flat", true)])?;
    if !is_flat {
        let keys = definition.canonical.clone().unwrap_or_default();
        return Some(MessageRule::of_lists(given(&keys.input_attribute_key), given(&keys.output_attribute_key)));
    }
    let sides = definition.flat.clone().unwrap_or_default();
    let [input, output] = [sides.input, sides.output]
        .map(|keys| patterns(keys.unwrap_or_default()).map_err(|problem| mistakes.add(FIELD, problem)).ok());
    Some(MessageRule::of_patterns(input?, output?))
}

fn patterns(keys: FlatKeys) -> Result<KeyPatterns, String> {
    KeyPatterns::try_from(WrittenPatterns {
        role: keys.role_pattern,
        content: keys.content_pattern,
        tool_call_name: keys.tool_call_function_name_pattern,
        tool_call_id: keys.tool_call_id_pattern,
        tool_call_arguments: keys.tool_call_function_argument_pattern,
        answered_call_id: keys.tool_message_call_id_pattern,
        name: keys.name_pattern,
    })
}
