//! The dialects of one span or log record, and its best value for each field.

use smallvec::SmallVec;
use spanloom_model::facts::Operation;
use spanloom_otlp::{Event, Resource};

use crate::Dialect;
use crate::features::Features;
use crate::field::Field;
use crate::format::{MessageRule, Rule, Signs};
use crate::item::Item;
use crate::node::Node;
use crate::values::{is_blank, name_of, unquoted};
use crate::vocabulary::{Compiled, DialectId, EventId, Origin, Rank, Stage, Vocabulary};

/// A value is kept as a number, since every span has to clear all of its slots.
#[derive(Clone, Copy)]
struct Slot {
    rank: Rank,
    /// The value's place among the attributes, or [`LOOKED_UP`] plus its place in [`Found::looked_up`].
    place: u16,
}

/// More than a span can have attributes. It leaves a place for each field.
const LOOKED_UP: u16 = u16::MAX - Field::COUNT as u16;

impl Slot {
    const EMPTY: Self = Self { rank: Rank::MAX, place: u16::MAX };
}

pub(crate) struct Found<'s, 'a> {
    pub vocabulary: &'a Vocabulary,
    pub item: Item<'s, 'a>,
    /// [`Operation::None`] until it has been classified.
    pub operation: Operation,
    /// An attribute says what it does.
    pub is_operation_stated: bool,
    /// Some dialect knows its scope.
    pub has_known_scope: bool,
    /// Some dialect knows one of its span events.
    pub has_known_event: bool,
    /// In ascending order, which is the order of priority.
    dialects: SmallVec<[DialectId; 8]>,
    /// Those of all its dialects together.
    features: Features,
    /// How many of them saw a sign. The others apply to every span.
    recognised_by: usize,
    /// What the item is, if it is an event.
    event: Option<EventId>,
    /// It takes the place of the dialects' rules.
    catalog_rule: Option<&'a MessageRule>,
    slots: [Slot; Field::COUNT],
    looked_up: Vec<Node<'a>>,
    has_any_field: bool,
}

impl<'s, 'a> Found<'s, 'a> {
    /// Has read nothing yet.
    #[inline]
    pub fn blank(vocabulary: &'a Vocabulary, item: Item<'s, 'a>) -> Self {
        Self {
            vocabulary,
            item,
            operation: Operation::None,
            is_operation_stated: false,
            has_known_scope: false,
            has_known_event: false,
            dialects: SmallVec::new(),
            features: Features::empty(),
            recognised_by: 0,
            event: None,
            catalog_rule: None,
            slots: [Slot::EMPTY; Field::COUNT],
            looked_up: Vec::new(),
            has_any_field: false,
        }
    }

    /// Finds all that does not depend on the operation. `event` is what the item is, if it is an event.
    pub fn scanned(vocabulary: &'a Vocabulary, item: Item<'s, 'a>, event: Option<EventId>) -> Self {
        let mut found = Self { event, ..Self::blank(vocabulary, item) };
        found.scan();
        found
    }

    /// The same for a blank one. It works in place, since this is too large to be moved for every span.
    pub fn scan(&mut self) {
        self.scan_attributes();
        self.scan_other_signs();
        self.recognised_by = self.dialects.len();
        for id in &self.vocabulary.unconditional {
            self.add_dialect(*id);
        }
        self.look_up(Stage::First);
        // `metadata` is too common a key to trust on a span that no known library wrote.
        if self.has(Field::Metadata) && self.is_recognised() {
            self.read_metadata();
        }
        self.look_up(Stage::AfterFacts);
    }

    /// Finds the rest.
    pub fn set_operation(&mut self, operation: Operation) {
        self.operation = operation;
        self.look_up(Stage::AfterOperation);
    }

    /// Scans the item's resource. The dialects that need a sign have seen it on the item, so they read this too.
    ///
    /// `None` if it has nothing to give, as most resources have not.
    pub fn of_resource<'r>(&self, resource: &'r Resource<'r>) -> Option<Found<'r, 'r>>
    where
        'a: 'r,
    {
        let has_known_key =
            resource.attributes.iter().any(|attribute| self.vocabulary.keys.get(attribute.key).is_some());
        if !has_known_key && !self.uses(Features::OWN) {
            return None;
        }
        let mut found = Found::blank(self.vocabulary, Item::of_attributes(&resource.attributes));
        for id in &self.dialects {
            let compiled = self.vocabulary.compiled(*id);
            if compiled.file.is_own() && compiled.file.required_signs().is_some() {
                found.add_dialect(*id);
            }
        }
        found.scan();
        Some(found).filter(|found| !found.is_empty())
    }

    /// The same item, with only the values that a catalog's rule names.
    pub fn through_catalog(&self, rule: &'a MessageRule) -> Self {
        let blank = Self::blank(self.vocabulary, self.item);
        let mut found = Self { dialects: self.dialects.clone(), catalog_rule: Some(rule), ..blank };
        for (field, source) in rule.sources() {
            let is_read_anyway = self.origin(field).is_some_and(|origin| Some(&*origin.description) == source.key());
            if !is_read_anyway && let Some(node) = source.read(self) {
                found.offer(field, 0, node);
            }
        }
        found
    }

    fn scan_attributes(&mut self) {
        let vocabulary = self.vocabulary;
        for (place, attribute) in (0..LOOKED_UP).zip(self.item.attributes.iter()) {
            let Some(meaning) = vocabulary.keys.get(attribute.key) else { continue };
            for id in &meaning.sign_of {
                self.add_dialect(*id);
            }
            if let Some(signs) = &meaning.value_signs {
                signs.for_each_match(unquoted(&attribute.value.to_text()), |id| self.add_dialect(*id));
            }
            for &(field, rank) in &meaning.fields {
                let slot = &mut self.slots[field as usize];
                // Of an attribute that is repeated, the last value counts.
                if rank <= slot.rank && !is_blank(Node::Value(attribute.value), field) {
                    *slot = Slot { rank, place };
                    self.has_any_field = true;
                }
            }
        }
    }

    fn scan_other_signs(&mut self) {
        let vocabulary = self.vocabulary;
        let item = self.item;
        vocabulary.scopes.for_each_match(item.scope, |id| {
            self.add_dialect(*id);
            self.has_known_scope = true;
        });
        if let Some(services) = &vocabulary.services {
            services.for_each_match(item.service, |id| self.add_dialect(*id));
        }
        vocabulary.span_names.for_each_match(item.name, |id| self.add_dialect(*id));
        for event in item.events {
            if let Some(id) = self.find_span_event(event.name, self.of_span_event(event)) {
                self.add_dialect(id.dialect);
                self.has_known_event = true;
            }
        }
        if let Some(id) = self.event {
            self.add_dialect(id.dialect);
        }
    }

    /// What one of the span's events is.
    pub fn find_span_event(&self, name: &str, event: Item<'_, '_>) -> Option<EventId> {
        find_event(self.vocabulary, name, event, |id, _| self.dialects.contains(&id))
    }

    pub fn of_span_event(&self, event: &'s Event<'a>) -> Item<'s, 'a> {
        Item { attributes: &event.attributes, events: &[], ..self.item }
    }

    #[inline]
    fn add_dialect(&mut self, id: DialectId) {
        if !self.dialects.contains(&id) {
            let place = self.dialects.partition_point(|known| *known < id);
            self.dialects.insert(place, id);
            self.features |= self.vocabulary.compiled(id).features;
        }
    }

    #[inline]
    fn look_up(&mut self, stage: Stage) {
        if !self.uses(stage.feature()) {
            return;
        }
        for index in 0..self.dialects.len() {
            for lookup in self.vocabulary.compiled(self.dialects[index]).lookups(stage) {
                let may_win = lookup.rank < self.slots[lookup.field as usize].rank;
                let applies = lookup.event.is_none() || lookup.event == self.event;
                if may_win
                    && applies
                    && let Some(node) = lookup.source.read(self)
                {
                    self.offer(lookup.field, lookup.rank, node);
                }
            }
        }
    }

    fn read_metadata(&mut self) {
        let Some(metadata) = self.document(Field::Metadata).and_then(Node::object) else { return };
        for name in &self.vocabulary.metadata_names {
            if let Some(node) = metadata.get(&name.name) {
                self.offer(name.field, name.rank, node);
            }
        }
    }

    fn offer(&mut self, field: Field, rank: Rank, node: Node<'a>) {
        let slot = &mut self.slots[field as usize];
        if rank >= slot.rank || is_blank(node, field) {
            return;
        }
        match slot.place.checked_sub(LOOKED_UP).and_then(|place| self.looked_up.get_mut(usize::from(place))) {
            Some(worse) => *worse = node,
            None => {
                slot.place = LOOKED_UP + self.looked_up.len() as u16;
                self.looked_up.push(node);
            }
        }
        slot.rank = rank;
        self.has_any_field = true;
    }

    /// Whether any of its dialects does.
    pub fn uses(&self, feature: Features) -> bool {
        self.features.contains(feature)
    }

    /// Whether no dialect has anything to say about it.
    pub fn is_empty(&self) -> bool {
        !self.has_any_field && self.dialects.is_empty()
    }

    pub fn is_recognised(&self) -> bool {
        self.recognised_by > 0
    }

    /// Whether a dialect of the user's own recognises it.
    pub fn is_own_format(&self) -> bool {
        self.dialects_using(Features::OWN).any(|dialect| !dialect.applies_to_every_span())
    }

    pub fn dialect_count(&self) -> usize {
        self.recognised_by
    }

    pub fn has(&self, field: Field) -> bool {
        self.slots[field as usize].rank != Rank::MAX
    }

    #[inline]
    pub fn node(&self, field: Field) -> Option<Node<'a>> {
        match self.slots[field as usize].place {
            u16::MAX => None,
            place @ ..LOOKED_UP => Some(Node::Value(self.item.attributes[usize::from(place)].value)),
            place => self.looked_up.get(usize::from(place - LOOKED_UP)).copied(),
        }
    }

    /// The value as an ID or name; empty when it is not there.
    #[inline]
    pub fn text(&self, field: Field) -> String {
        if self.has(field) { self.present_text(field) } else { String::new() }
    }

    /// Apart from [`Self::text`], so that the check for an absent field is inlined and this is not.
    #[inline(never)]
    fn present_text(&self, field: Field) -> String {
        self.node(field).map(name_of).unwrap_or_default()
    }

    /// The value, taken for JSON if it is text that looks like JSON.
    pub fn document(&self, field: Field) -> Option<Node<'a>> {
        self.node(field).map(Node::as_document)
    }

    pub fn provider(&self) -> String {
        self.vocabulary.providers.standard_name(self.text(Field::Provider))
    }

    pub fn origin(&self, field: Field) -> Option<&'a Origin> {
        self.vocabulary.origins.get(usize::from(self.slots[field as usize].rank))
    }

    /// In the order of priority.
    pub fn compiled_dialects(&self) -> impl Iterator<Item = &'a Compiled> + Clone {
        let vocabulary = self.vocabulary;
        self.dialects.iter().map(move |id| vocabulary.compiled(*id))
    }

    pub fn dialects(&self) -> impl Iterator<Item = &'a Dialect> + Clone {
        self.compiled_dialects().map(|compiled| &*compiled.file)
    }

    #[inline]
    pub fn dialects_using(&self, feature: Features) -> impl Iterator<Item = &'a Dialect> {
        let ids = if self.uses(feature) { &self.dialects[..] } else { &[] };
        let compiled = ids.iter().map(|id| self.vocabulary.compiled(*id));
        compiled.filter(move |compiled| compiled.features.contains(feature)).map(|compiled| &*compiled.file)
    }

    /// What the first rule that sets a thing, and whose condition holds, sets it to.
    #[inline]
    pub fn decide<T>(&self, feature: Features, setting: impl Fn(&Rule) -> Option<T>) -> Option<Decision<'a, T>> {
        for dialect in self.dialects_using(feature) {
            for (index, rule) in dialect.rules.iter().enumerate() {
                if let Some(value) = setting(rule).filter(|_| rule.when.holds(self)) {
                    return Some(Decision { value, dialect, rule_number: index + 1 });
                }
            }
        }
        None
    }

    /// The same for one of the things that [`Rule::sets_trait`] lists, which are false unless a rule says otherwise.
    #[inline]
    pub fn has_trait(&self, setting: impl Fn(&Rule) -> Option<bool>) -> bool {
        self.decide(Features::TRAIT_RULES, setting).is_some_and(|rule| rule.value)
    }

    /// The rules that say where its messages are, each with the dialect that it is from.
    pub fn message_rules(&self) -> impl Iterator<Item = (Option<&'a Dialect>, &'a MessageRule)> {
        let of_event = self.event.map(|id| {
            let dialect = &*self.vocabulary.compiled(id.dialect).file;
            (Some(dialect), &*self.vocabulary.event(id).messages)
        });
        let of_dialects = self.dialects().filter(|_| self.catalog_rule.is_none());
        let of_catalog = self.catalog_rule.map(|rule| (None, rule));
        of_catalog.into_iter().chain(of_event).chain(of_dialects.map(|dialect| (Some(dialect), &*dialect.messages)))
    }

    /// The dialect whose source gave the field.
    pub fn dialect_of(&self, field: Field) -> Option<&'a Dialect> {
        let id = self.origin(field).filter(|_| self.catalog_rule.is_none())?.dialect?;
        Some(&self.vocabulary.compiled(id).file)
    }
}

pub(crate) struct Decision<'a, T> {
    pub value: T,
    pub dialect: &'a Dialect,
    /// From 1, as a reader of the file counts.
    pub rule_number: usize,
}

/// The first event, in the order of priority, that has the name and whose condition holds. `has_sign` is asked about
/// the dialects that need one.
pub(crate) fn find_event(
    vocabulary: &Vocabulary,
    name: &str,
    item: Item<'_, '_>,
    has_sign: impl Fn(DialectId, &Signs) -> bool,
) -> Option<EventId> {
    let mut first: Option<EventId> = None;
    vocabulary.events.for_each_match(name, |id| {
        if first.is_none_or(|first| *id < first)
            && vocabulary.compiled(id.dialect).file.required_signs().is_none_or(|signs| has_sign(id.dialect, signs))
            && vocabulary.event(*id).when.holds(&Found::blank(vocabulary, item))
        {
            first = Some(*id);
        }
    });
    first
}
