//! Finds the model that answered a call in the list, at the provider that served it.
//!
//! The provider that a span names is often only the client library, so the host and the form of the model's name come
//! first.

use spanloom_model::cost::EstimateReason;

use crate::list::{Listing, PriceList};
use crate::names;

/// Their client libraries are also used to call other providers.
const COMMON_CLIENTS: [&str; 2] = ["openai", "anthropic"];

/// What a call says of who served it, in lower case.
pub(crate) struct Served {
    pub provider: String,
    pub host: String,
    pub response_model: String,
    pub request_model: String,
}

pub(crate) struct Found {
    pub listing: Listing,
    pub guess: Option<EstimateReason>,
    /// Another provider than the one whose price this is has served it, so the sender may well know better.
    pub is_of_other_provider: bool,
    /// What told the provider.
    pub evidence: &'static str,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Unlisted {
    OwnHardware,
    UnknownModel,
}

impl Served {
    /// The model that answered, and then the one that was asked for.
    pub fn models(&self) -> impl Iterator<Item = &str> {
        [&self.response_model, &self.request_model].into_iter().map(String::as_str).filter(|name| !name.is_empty())
    }

    /// `azure` and `bedrock` are short for `azure.ai.openai` and `aws.bedrock`, and `openai` is not.
    pub fn has_provider(&self, name: &str) -> bool {
        let first_word = self.provider.split('.').next();
        let last_word = self.provider.rsplit('.').next().filter(|word| !COMMON_CLIENTS.contains(word));
        [Some(self.provider.as_str()), first_word, last_word].contains(&Some(name))
    }

    /// Whether another model than the one that was asked for has answered, as opposed to the same under another name.
    pub fn is_fallback(&self, list: &PriceList) -> bool {
        let makers_id = |model: &str| {
            let model = names::without_options(names::outside_bedrock(model).unwrap_or(model));
            Some(at_maker(list, model)?.model_id)
        };
        makers_id(&self.response_model).zip(makers_id(&self.request_model)).is_some_and(|(one, other)| one != other)
    }

    pub fn find(&self, list: &PriceList) -> Result<Found, Unlisted> {
        let found = self.find_either_model(list)?;
        let is_regional = self.host.contains(".us-gov-") || self.models().any(names::asks_for_dearer_region);
        Ok(Found { guess: found.guess.or(is_regional.then_some(EstimateReason::OtherRegion)), ..found })
    }

    fn find_either_model(&self, list: &PriceList) -> Result<Found, Unlisted> {
        let answered = names::without_options(&self.response_model);
        let asked = names::without_options(&self.request_model);
        // A response leaves out what the request said of the route: Bedrock's region, or a router's prefix.
        let asks_for_route = names::is_bedrock_id(asked) || asked.contains('/');
        let is_fuller_name = !answered.is_empty() && asked.contains(names::bare(answered));
        if asks_for_route && is_fuller_name && !self.is_fallback(list) {
            match self.find_model(list, asked) {
                Err(Unlisted::UnknownModel) => {}
                outcome => return outcome,
            }
        }
        match self.find_model(list, answered) {
            Err(Unlisted::UnknownModel) => {}
            outcome => return outcome,
        }
        let found = self.find_model(list, asked)?;
        let is_same_model = answered.is_empty() || is_fuller_name || is_dated_version(answered, names::bare(asked));
        Ok(Found { guess: found.guess.or((!is_same_model).then_some(EstimateReason::RelatedModel)), ..found })
    }

    fn find_model(&self, list: &PriceList, model: &str) -> Result<Found, Unlisted> {
        if model.is_empty() {
            return Err(Unlisted::UnknownModel);
        }
        if let Some(name) = names::fine_tuned_as_at_openai(model) {
            let listing = at_provider(list, "openai", &name).ok_or(Unlisted::UnknownModel)?;
            return Ok(Found::at_maker(listing).served_by_other());
        }
        if let Some(provider) = list.provider_at(&self.host) {
            let listed = at_provider(list, provider, model).map(|listing| Found::exact(listing, "its host"));
            let at_maker = || closed_model_at_maker(list, model).map(Found::served_by_other);
            return listed.or_else(at_maker).ok_or(Unlisted::UnknownModel);
        }
        let prefix = model.split_once('/').map_or("", |(prefix, _)| prefix);
        if names::is_self_hosted(&self.provider) || names::is_self_hosted(prefix) || names::has_size_tag(model) {
            return Err(Unlisted::OwnHardware);
        }
        if names::is_bedrock_id(model) {
            let listed =
                at_provider(list, "aws", model).map(|listing| Found::exact(listing, "the form of its model ID"));
            let at_maker = || closed_model_at_maker(list, names::outside_bedrock(model)?).map(Found::served_by_other);
            return listed.or_else(at_maker).ok_or(Unlisted::UnknownModel);
        }
        let named = list.provider_named(&self.provider);
        if let Some(provider) = named.filter(|provider| !COMMON_CLIENTS.contains(provider)) {
            // That may be a proxy, or a server of the user's own that the provider's client library talks to.
            let may_be_own = names::is_private_host(&self.host) && !names::is_closed(model);
            let listed = at_provider(list, provider, model).map(|listing| Found {
                guess: may_be_own.then_some(EstimateReason::MakersPrice),
                ..Found::exact(listing, "its provider")
            });
            // A router resells others' models at prices of its own.
            let is_of_other_provider = model.contains('/');
            let at_maker = || closed_model_at_maker(list, model).map(|found| Found { is_of_other_provider, ..found });
            return listed.or_else(at_maker).ok_or(Unlisted::UnknownModel);
        }
        self.find_behind_client(list, named, model)
    }

    /// For a call whose provider is absent, unknown, or no more than a client library.
    fn find_behind_client(&self, list: &PriceList, client: Option<&str>, model: &str) -> Result<Found, Unlisted> {
        let is_private = names::is_private_host(&self.host);
        let is_elsewhere = !self.host.is_empty() && !is_private;
        let routed = model.split_once(['/', ':']).and_then(|(prefix, rest)| Some((list.provider_named(prefix)?, rest)));
        // Hugging Face's names have a maker before the slash too, as in `openai/gpt-oss-20b`.
        let is_router_prefix = |provider: &str| at_maker(list, model).is_none_or(|maker| maker.provider != provider);
        let routed =
            routed.filter(|(provider, _)| !is_private || names::is_closed(model) || is_router_prefix(provider));
        if let Some(listing) = routed.and_then(|(provider, rest)| at_provider(list, provider, rest)) {
            return Ok(if is_elsewhere {
                Found::at_maker(listing).served_by_other()
            } else {
                Found::exact(listing, "its model's prefix")
            });
        }
        // A closed model at a private address is behind a proxy. Any other is taken to run there.
        if is_private && !names::is_closed(model) {
            return Err(Unlisted::OwnHardware);
        }
        match client.and_then(|client| at_provider(list, client, model)) {
            Some(listing) if !is_elsewhere && names::is_closed(model) => Ok(Found::exact(listing, "its provider")),
            listed => {
                let listing = listed.or_else(|| at_maker(list, model)).ok_or(Unlisted::UnknownModel)?;
                Ok(Found { is_of_other_provider: is_elsewhere || !names::is_closed(model), ..Found::at_maker(listing) })
            }
        }
    }
}

impl Found {
    fn exact(listing: Listing, evidence: &'static str) -> Self {
        Self { listing, guess: None, is_of_other_provider: false, evidence }
    }

    fn at_maker(listing: Listing) -> Self {
        Self { guess: Some(EstimateReason::MakersPrice), ..Self::exact(listing, "its model's maker") }
    }

    fn served_by_other(self) -> Self {
        Self { is_of_other_provider: true, ..self }
    }
}

fn at_provider(list: &PriceList, provider: &str, model: &str) -> Option<Listing> {
    names::spellings(model, Some(provider)).iter().find_map(|name| list.find(Some(provider), name))
}

fn at_maker(list: &PriceList, model: &str) -> Option<Listing> {
    // The list has no rule that gives these to OpenAI.
    let is_openais = ["text-embedding-", "ft:", "chatgpt-"].iter().any(|start| names::bare(model).starts_with(start));
    let of_openai = is_openais.then(|| at_provider(list, "openai", model)).flatten();
    of_openai.or_else(|| names::spellings(model, None).iter().find_map(|name| list.find(None, name)))
}

/// A closed model costs about the same everywhere. An open one's price differs tenfold between hosts, so it gets none.
fn closed_model_at_maker(list: &PriceList, model: &str) -> Option<Found> {
    at_maker(list, model).filter(|_| names::is_closed(model)).map(Found::at_maker)
}

/// As `gpt-4o-2026-12-01` is of `gpt-4o`.
fn is_dated_version(name: &str, of: &str) -> bool {
    name.strip_prefix(of).is_some_and(|rest| rest.bytes().all(|byte| byte.is_ascii_digit() || b"-@".contains(&byte)))
}
