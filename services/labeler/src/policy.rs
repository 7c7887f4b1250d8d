//! A project's content policy, applied to every copy of its users' text.

use std::borrow::Cow;

use serde_json::Value as Json;
use spanloom_config::Wildcard;
use spanloom_model::envelope::Identify;
use spanloom_model::facts::Facts;
use spanloom_model::signal::Signal;
use spanloom_otlp::Attributes;
use spanloom_otlp::edit::{Editor, Place};

use crate::projects::Project;
use crate::redact::Redactor;
use crate::{ContentMode, ContentSettings, SetupError};

/// The prefix of the attributes that enrichment writes. A sender's own would pass for ours, so they are removed.
const OWN_PREFIX: &str = "spanloom.";
const SIGNAL_CONTENT_PREFIXES: [&str; 4] =
    ["properties.", "context.traits.", "context.page.", "gen_ai.evaluation.explanation"];

pub(crate) struct Policy {
    pub mode: ContentMode,
    redactor: Redactor,
    drop_attributes: Vec<Wildcard>,
    scrub_exceptions: bool,
}

impl Policy {
    pub fn new(settings: &ContentSettings) -> Result<Self, SetupError> {
        Ok(Self {
            mode: settings.mode,
            redactor: Redactor::new(&settings.patterns, settings.mode != ContentMode::Keep)?,
            drop_attributes: settings.drop_attributes.iter().map(|pattern| Wildcard::new(pattern)).collect(),
            scrub_exceptions: settings.scrub_exceptions,
        })
    }

    /// A record that cannot be read cannot be edited either.
    pub fn allows_copies(&self) -> bool {
        self.mode == ContentMode::Keep && self.drop_attributes.is_empty()
    }

    /// Most items need no edit, and are carried through as they came.
    pub fn may_edit(&self, attributes: &Attributes<'_>, tells_of_failure: bool) -> bool {
        let is_edited = |key: &str| key.starts_with(OWN_PREFIX) || (self.scrub_exceptions && is_exception_key(key));
        self.mode != ContentMode::Keep
            || (self.scrub_exceptions && tells_of_failure)
            || attributes.iter().any(|found| is_edited(found.key))
    }

    /// Removes `drop_attributes`. It comes before anything is read, so that no record gets a copy of them.
    pub fn pruner(&self) -> Option<impl Editor + '_> {
        (!self.drop_attributes.is_empty()).then_some(Pruner(self))
    }

    /// What may be published of a message, comment or other content: all of it, a redacted copy, or nothing.
    pub fn content(&self, text: String) -> String {
        if self.mode == ContentMode::Drop { String::new() } else { self.name(text) }
    }

    fn name(&self, text: String) -> String {
        if self.mode == ContentMode::Keep { text } else { self.redactor.redact(&text).into_owned() }
    }

    fn json(&self, value: Json) -> Json {
        match (self.mode, value) {
            (ContentMode::Keep, value) | (_, value @ (Json::Null | Json::Bool(_))) => value,
            (ContentMode::Drop, Json::String(_) | Json::Array(_) | Json::Object(_)) => Json::Null,
            (_, value) => {
                serde_json::from_str(&self.redactor.redact(&format!("[{value}]"))).map_or(Json::Null, |(value,)| value)
            }
        }
    }

    pub fn apply_to_facts(&self, facts: &mut Facts) {
        if self.mode == ContentMode::Keep {
            return;
        }
        let context = &mut facts.context;
        let names = [
            &mut context.agent_name,
            &mut context.workflow,
            &mut context.step,
            &mut context.capability,
            &mut context.task_type,
            &mut context.framework,
        ];
        for name in
            names.into_iter().chain([&mut facts.tool_name, &mut facts.workflow_description, &mut facts.task_outcome])
        {
            *name = self.name(std::mem::take(name));
        }
    }

    pub fn apply_to_signal(&self, mut signal: Signal) -> Signal {
        signal
            .properties
            .retain(|name, _| self.mode != ContentMode::Drop && !self.drops(&format!("properties.{name}")));
        if self.mode == ContentMode::Keep {
            return signal;
        }
        let evidence = &mut signal.evidence;
        evidence.explanation =
            evidence.explanation.take().map(|text| self.content(text)).filter(|text| !text.is_empty());
        evidence.label = evidence.label.take().map(|label| self.name(label));
        evidence.evaluator = evidence.evaluator.take().map(|evaluator| self.name(evaluator));
        // A reference with spaces in it is a quotation.
        evidence
            .evidence_refs
            .retain(|reference| self.mode != ContentMode::Drop || !reference.contains(char::is_whitespace));
        evidence.evidence_refs = evidence.evidence_refs.drain(..).map(|reference| self.name(reference)).collect();
        let properties =
            if let Json::Object(kept) = self.json(signal.properties.into()) { kept } else { Default::default() };
        Signal {
            name: self.name(signal.name),
            comment: self.content(signal.comment),
            value: self.json(signal.value),
            properties,
            ..signal
        }
    }

    pub fn apply_to_identify(&self, identify: Identify) -> Identify {
        Identify { traits: self.content(identify.traits), ..identify }
    }

    fn drops(&self, key: &str) -> bool {
        self.drop_attributes.iter().any(|pattern| pattern.matches(key))
    }
}

impl<'a> Project<'a> {
    /// Applies the policy. `identity` is what stands in the item as an ID: it stays even if it looks like an address.
    pub fn editor(self, identity: &'a [&'a str]) -> impl Editor + 'a {
        PolicyEditor { project: self, identity }
    }
}

fn is_exception_key(key: &str) -> bool {
    matches!(
        key,
        "exception.message" | "exception.stacktrace" | "error.message" | "error.stack" | "otel.status_description"
    )
}

struct Pruner<'a>(&'a Policy);

impl Editor for Pruner<'_> {
    fn removes(&self, place: Place<'_>) -> bool {
        matches!(place, Place::Attribute(key) | Place::EventAttribute { key, .. } if self.0.drops(key))
    }

    fn rewrite<'t>(&self, _: Place<'_>, text: &'t str) -> Cow<'t, str> {
        text.into()
    }
}

struct PolicyEditor<'a> {
    project: Project<'a>,
    identity: &'a [&'a str],
}

impl PolicyEditor<'_> {
    fn is_content(&self, key: &str) -> bool {
        let is_of_signal =
            key != "properties.name" && SIGNAL_CONTENT_PREFIXES.iter().any(|prefix| key.starts_with(prefix));
        is_of_signal
            || is_exception_key(key)
            || self.project.dialects.is_content_key(key)
            || self.project.catalog.is_content_key(key)
    }
}

impl Editor for PolicyEditor<'_> {
    fn removes(&self, place: Place<'_>) -> bool {
        let drops_content = self.project.policy.mode == ContentMode::Drop;
        match place {
            Place::Attribute(key) => key.starts_with(OWN_PREFIX) || (drops_content && self.is_content(key)),
            // Libraries put messages in events under any key, so only what is known to be harmless stays.
            Place::EventAttribute { key, .. } => {
                let is_harmless = key == "exception.type" || (key.starts_with("gen_ai.") && !self.is_content(key));
                drops_content && !is_harmless
            }
            Place::StatusMessage | Place::LogBody => drops_content,
            Place::Name => false,
        }
    }

    fn rewrite<'t>(&self, place: Place<'_>, text: &'t str) -> Cow<'t, str> {
        let key = match place {
            Place::Attribute(key) | Place::EventAttribute { key, .. } => key,
            _ => "",
        };
        let is_exception = place == Place::StatusMessage || is_exception_key(key);
        let is_redacted = match self.project.policy.mode {
            ContentMode::Keep => self.project.policy.scrub_exceptions && (is_exception || place == Place::LogBody),
            _ => key.is_empty() || !self.identity.contains(&text) || self.is_content(key),
        };
        if is_redacted { self.project.policy.redactor.redact_field(key, text) } else { text.into() }
    }

    fn mask(&self, _: Place<'_>, name: &str) -> Option<&'static str> {
        self.project.policy.redactor.mask(name).filter(|_| self.project.policy.mode != ContentMode::Keep)
    }
}
