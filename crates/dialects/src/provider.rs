//! Providers, under the names of the conventions.

use std::sync::Arc;

use foldhash::HashMap;

use crate::Dialect;

/// Clients name a provider together with one of its APIs, as in `groq.chat`.
const API_SUFFIXES: &[&str] = &[".chat", ".responses", ".messages", ".completion", ".embedding", ".embeddings"];

/// Spellings in lower case, to standard names. The name is empty for what is no provider.
#[derive(Debug, Default)]
pub(crate) struct Providers(HashMap<String, String>);

impl Providers {
    pub fn new(dialects: &[Arc<Dialect>]) -> Self {
        let mut names = HashMap::default();
        for dialect in dialects {
            let lists = dialect.providers.iter().map(|(standard, spellings)| (standard.as_str(), spellings));
            for (standard, spellings) in lists.chain([("", &dialect.not_providers)]) {
                for spelling in spellings.iter() {
                    names.entry(spelling.as_str().to_ascii_lowercase()).or_insert_with(|| standard.to_owned());
                }
            }
        }
        Self(names)
    }

    /// The longest known spelling counts: `google.vertex.chat` is `google.vertex` before it is `google`.
    pub fn standard_name(&self, mut name: String) -> String {
        name.make_ascii_lowercase();
        let mut spelling = name.as_str();
        loop {
            match (self.0.get(spelling), spelling.rsplit_once('.')) {
                (Some(standard), _) if *standard == name => return name,
                (Some(standard), _) => return standard.clone(),
                (None, Some((shorter, _))) => spelling = shorter,
                (None, None) => break,
            }
        }
        API_SUFFIXES.iter().find_map(|suffix| name.strip_suffix(suffix)).map(String::from).unwrap_or(name)
    }
}
