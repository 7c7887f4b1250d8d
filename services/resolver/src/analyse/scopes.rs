//! Whose turns a key is looked for among. Each scope has lists of its own in the link index.

use spanloom_matching::{KeyKind, LinkKey, ScopeKind};
use spanloom_model::Digest;
use spanloom_model::facts::Context;

#[derive(Clone, Copy)]
pub(crate) struct Scope {
    pub kind: ScopeKind,
    hash: Digest,
}

impl Scope {
    /// Names the list in which the gives and needs of `key` meet.
    pub fn index_key(&self, key: &LinkKey) -> Digest {
        Digest::of(&[&self.hash.0, &[key.kind as u8], &key.hash.to_le_bytes()])
    }
}

/// The scopes of one turn.
pub(crate) struct Scopes {
    /// Its user, anonymous ID and session within its service, in that order; or the service, if it names none of them.
    for_text: Vec<Scope>,
    for_ids: Scope,
}

impl Scopes {
    pub fn new(tenant: Digest, service: &str, context: &Context) -> Self {
        let scope = |kind, label: &str, name: &str| Scope {
            kind,
            hash: Digest::of(&[&tenant.0, service.as_bytes(), label.as_bytes(), name.as_bytes()]),
        };
        let mut for_text = Vec::new();
        for (kind, label, name) in [
            (ScopeKind::Person, "u", context.stated_user()),
            (ScopeKind::Person, "a", &context.anonymous),
            (ScopeKind::Session, "s", &context.session),
        ] {
            if !name.is_empty() {
                for_text.push(scope(kind, label, name));
            }
        }
        if for_text.is_empty() {
            // Those behind one key are strangers to each other too, and are never joined with those behind another.
            let (label, owner) = if context.user_is_key_owner { ("k", context.user.as_str()) } else { ("", "") };
            for_text.push(scope(ScopeKind::Service, label, owner));
        }
        Self { for_text, for_ids: Scope { kind: ScopeKind::Project, hash: tenant } }
    }

    pub fn tenant(&self) -> Digest {
        self.for_ids.hash
    }

    pub fn narrowest(&self) -> ScopeKind {
        self.for_text[0].kind
    }

    pub fn to_search(&self, need: &LinkKey) -> &[Scope] {
        match need.kind() {
            KeyKind::ResponseId | KeyKind::MintedId => std::slice::from_ref(&self.for_ids),
            // Strangers often ask the same first question.
            KeyKind::Retry if self.narrowest() == ScopeKind::Service => &[],
            KeyKind::Reply | KeyKind::Retry => &self.for_text,
        }
    }

    /// Only those of the narrowest kind: a turn that names a person cannot be found by someone else in its session.
    pub fn to_give_in(&self, give: &LinkKey) -> impl Iterator<Item = &Scope> {
        let scopes = self.to_search(give);
        scopes.iter().filter(move |scope| scope.kind == scopes[0].kind)
    }
}
