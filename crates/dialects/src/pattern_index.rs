//! Finds the patterns that a text matches, in a time that does not grow with the number of patterns.

use std::iter;

use crate::format::Pattern;

/// A trie of what comes before each pattern's first `*`. Only the patterns along the text's path are tried.
#[derive(Debug)]
pub(crate) struct PatternIndex<T> {
    /// The root is the first.
    nodes: Vec<TrieNode<T>>,
}

#[derive(Debug)]
struct TrieNode<T> {
    children: Vec<Edge>,
    entries: Vec<(Pattern, T)>,
}

#[derive(Debug)]
struct Edge {
    /// Never empty. No two edges of a node start with the same byte.
    bytes: Vec<u8>,
    child: usize,
}

impl<T> Default for PatternIndex<T> {
    fn default() -> Self {
        Self { nodes: vec![TrieNode { children: Vec::new(), entries: Vec::new() }] }
    }
}

impl<T> PatternIndex<T> {
    pub fn insert(&mut self, pattern: &Pattern, value: T) {
        let mut rest = pattern.prefix().as_bytes();
        let mut node = 0;
        while let Some(first) = rest.first() {
            let new_node = self.nodes.len();
            let children = &mut self.nodes[node].children;
            let Some(edge) = children.iter_mut().find(|edge| edge.bytes[0] == *first) else {
                children.push(Edge { bytes: rest.to_vec(), child: new_node });
                self.nodes.push(TrieNode { children: Vec::new(), entries: Vec::new() });
                node = new_node;
                break;
            };
            let shared = iter::zip(&edge.bytes, rest).take_while(|(one, other)| one == other).count();
            rest = &rest[shared..];
            node = edge.child;
            if shared < edge.bytes.len() {
                // The paths part in the middle of this edge, so a node goes there.
                let lower = Edge { bytes: edge.bytes.split_off(shared), child: edge.child };
                edge.child = new_node;
                self.nodes.push(TrieNode { children: vec![lower], entries: Vec::new() });
                node = new_node;
            }
        }
        self.nodes[node].entries.push((pattern.clone(), value));
    }

    /// Calls `visit` with the value of each pattern that matches.
    #[inline]
    pub fn for_each_match<'a>(&'a self, text: &str, mut visit: impl FnMut(&'a T)) {
        let mut rest = text.as_bytes();
        let mut node = &self.nodes[0];
        loop {
            for (pattern, value) in &node.entries {
                if pattern.matches(text) {
                    visit(value);
                }
            }
            let Some(edge) = node.children.iter().find(|edge| edge.bytes.first() == rest.first()) else { return };
            let Some(after) = rest.strip_prefix(&edge.bytes[..]) else { return };
            rest = after;
            node = &self.nodes[edge.child];
        }
    }

    pub fn matches(&self, text: &str) -> bool {
        let mut is_match = false;
        self.for_each_match(text, |_| is_match = true);
        is_match
    }
}

#[cfg(test)]
mod tests {
    use spanloom_config::Wildcard;

    use super::*;

    #[test]
    fn the_index_finds_what_trying_every_pattern_finds() {
        let mut random = fastrand::Rng::with_seed(13);
        let mut word = |letters: &[char]| -> String {
            (0..random.usize(0..6)).map(|_| *random.choice(letters).unwrap()).collect()
        };
        let patterns: Vec<String> = (0..300).map(|_| word(&['a', 'b', 'é', 'è', '*'])).collect();
        let mut index = PatternIndex::default();
        for (place, pattern) in patterns.iter().enumerate() {
            index.insert(&Pattern::new(pattern.clone()), place);
        }
        for _ in 0..300 {
            let text = word(&['a', 'b', 'é', 'è']);
            let mut found = Vec::new();
            index.for_each_match(&text, |place| found.push(*place));
            found.sort();
            let expected = (0..patterns.len()).filter(|place| Wildcard::new(&patterns[*place]).matches(&text));
            assert_eq!(found, Vec::from_iter(expected), "{text}");
        }
    }
}
