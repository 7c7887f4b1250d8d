//! OpenAI bills each search of its Responses API, and counts none in the usage. They are items of the output.

use std::collections::BTreeSet;
use std::sync::LazyLock;

use memchr::memmem::Finder;
use spanloom_model::usage::Usage;

use crate::node::Node;

static SEARCH_CALL: LazyLock<Finder<'static>> = LazyLock::new(|| Finder::new("_search_call\""));
/// A framework's result may have the items seven levels down.
const MAX_DEPTH: usize = 8;

/// The IDs of the items, since a framework may record each twice.
#[derive(Default)]
struct Searches {
    web: BTreeSet<String>,
    files: BTreeSet<String>,
}

/// Adds the searches in a recorded reply, unless the usage has them.
pub(crate) fn count(output: Node<'_>, usage: &mut Usage) {
    if !matches!(output, Node::Json(json) if SEARCH_CALL.find(json.as_bytes()).is_some()) {
        return;
    }
    let mut searches = Searches::default();
    searches.find_in(output, MAX_DEPTH);
    let number = |ids: &BTreeSet<String>| (!ids.is_empty()).then_some(ids.len() as u64);
    usage.web_searches = usage.web_searches.or(number(&searches.web));
    usage.storage_searches = usage.storage_searches.or(number(&searches.files));
}

impl Searches {
    fn find_in(&mut self, node: Node<'_>, depth: usize) {
        let Some(depth) = depth.checked_sub(1) else { return };
        if node.is_list() {
            return node.items().into_iter().for_each(|item| self.find_in(item, depth));
        }
        let Some(object) = node.object() else { return };
        let ids = match object.text(&["type"]).as_deref() {
            Some("web_search_call") => &mut self.web,
            Some("file_search_call") => &mut self.files,
            _ => return object.entries.iter().for_each(|(_, value)| self.find_in(*value, depth)),
        };
        // Opening a page, or looking within one, has no fee.
        let action = object.child(&["action"]).and_then(|action| action.text(&["type"]));
        if action.is_none_or(|action| action == "search") && object.text(&["status"]).as_deref() != Some("failed") {
            ids.extend(object.text(&["id"]).map(String::from));
        }
    }
}
