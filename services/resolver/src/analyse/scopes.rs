//! Whose turns a key is looked for among. Each scope has lists of its own in the link index.

use spanloom_matching::{KeyKind, LinkKey, ScopeKind, hash_id};
use spanloom_model::Digest;
use spanloom_model::facts::Context;

/// Stands in an index key where a [`KeyKind`] otherwise does.
const ANCHOR_KIND: u8 = u8::MAX;

#[derive(Clone, Copy)]
struct Scope {
    kind: ScopeKind,
    hash: Digest,
    gives: Gives,
}

/// Which of a turn's gives go in a scope.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Gives {
    All,
    /// The user's own list of a stock reply may be too full to keep it, as when a bot runs one script in many sessions.
    Stock,
    None,
}

/// A list in the link index.
#[derive(Clone, Copy)]
pub(crate) struct ListId {
    pub index_key: Digest,
    pub scope: ScopeKind,
    /// The hash that its keys have. Nothing for the list of an anchor.
    pub hash: Option<u64>,
}

impl Scope {
    fn list(&self, key: &LinkKey) -> Option<ListId> {
        let index_key = || Digest::of(&[&self.hash.0, &[key.kind as u8], &key.hash.to_le_bytes()]);
        (key.hash != 0).then(|| ListId { index_key: index_key(), scope: self.kind, hash: Some(key.hash) })
    }

    fn anchor_lists(&self, anchors: &[u32]) -> impl Iterator<Item = ListId> {
        let index_key = |anchor: &u32| Digest::of(&[&self.hash.0, &[ANCHOR_KIND], &anchor.to_le_bytes()]);
        anchors.iter().map(move |anchor| ListId { index_key: index_key(anchor), scope: self.kind, hash: None })
    }
}

/// The scopes of one turn.
pub(crate) struct Scopes {
    /// Its user, anonymous ID and session, in that order; or the service, if it names none of them.
    for_text: Vec<Scope>,
    for_ids: Scope,
    /// Stands for its project and service; or for the project, where one service may quote another's replies.
    pub service: u64,
    /// The hash of its session, or zero.
    pub session: u32,
}

impl Scopes {
    /// With `across_services`, a person's turns are listed for the whole project.
    pub fn new(tenant: Digest, service: &str, context: &Context, across_services: bool) -> Self {
        let scope = |kind, service: &str, label: &str, name: &str, gives| Scope {
            kind,
            hash: Digest::of(&[&tenant.0, service.as_bytes(), label.as_bytes(), name.as_bytes()]),
            gives,
        };
        let user = context.stated_user();
        let mut for_text = Vec::new();
        for (label, project_label, name) in [("u", "U", user), ("a", "A", &context.anonymous)] {
            if name.is_empty() {
                continue;
            }
            if across_services {
                for_text.push(scope(ScopeKind::Person, "", project_label, name, Gives::All));
            }
            // Conversations that were open when the setting was turned on are still in the service's lists.
            let gives = if across_services { Gives::None } else { Gives::All };
            for_text.push(scope(ScopeKind::Person, service, label, name, gives));
        }
        if !context.session.is_empty() {
            let gives = match (for_text.is_empty(), user.is_empty()) {
                (true, _) => Gives::All,
                (false, false) => Gives::Stock,
                (false, true) => Gives::None,
            };
            for_text.push(scope(ScopeKind::Session, service, "s", &context.session, gives));
        }
        if for_text.is_empty() {
            // Those behind one key are strangers to each other too, and are never joined with those behind another.
            let (label, owner) = if context.user_is_key_owner { ("k", context.user.as_str()) } else { ("", "") };
            for_text.push(scope(ScopeKind::Service, service, label, owner, Gives::All));
        }
        Self {
            for_text,
            for_ids: Scope { kind: ScopeKind::Project, hash: tenant, gives: Gives::All },
            service: tenant.short() ^ if across_services { 0 } else { hash_id(service) },
            session: hash_id(&context.session) as u32,
        }
    }

    pub fn tenant(&self) -> Digest {
        self.for_ids.hash
    }

    pub fn narrowest(&self) -> ScopeKind {
        self.for_text[0].kind
    }

    fn of(&self, key: &LinkKey) -> &[Scope] {
        match key.kind() {
            KeyKind::ResponseId | KeyKind::MintedId => std::slice::from_ref(&self.for_ids),
            // Strangers often ask the same first question.
            KeyKind::Retry if self.narrowest() == ScopeKind::Service => &[],
            KeyKind::Reply | KeyKind::Retry | KeyKind::Embedded => &self.for_text,
        }
    }

    /// The lists of the need's own hash, and then those of `anchors`.
    pub fn to_search<'a>(&'a self, need: &'a LinkKey, anchors: &'a [u32]) -> impl Iterator<Item = ListId> + 'a {
        let scopes = self.of(need).iter();
        scopes.clone().filter_map(|scope| scope.list(need)).chain(scopes.flat_map(|scope| scope.anchor_lists(anchors)))
    }

    pub fn to_give_in<'a>(&'a self, give: &'a LinkKey, anchors: &'a [u32]) -> impl Iterator<Item = ListId> + 'a {
        let takes_it = |scope: &&Scope| scope.gives == Gives::All || (scope.gives == Gives::Stock && give.is_stock());
        let scopes = self.of(give).iter().filter(takes_it);
        scopes.flat_map(|scope| scope.list(give).into_iter().chain(scope.anchor_lists(anchors)))
    }
}
