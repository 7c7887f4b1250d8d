//! The price list, in the form of `genai-prices`: the one in the binary, or a newer one from a file.

use std::error::Error;
use std::sync::LazyLock;
use std::time::{Duration, UNIX_EPOCH};

use genai_prices::{Calculator, PriceRequest, UsageKey};
use spanloom_model::Nanos;
use spanloom_model::usage::{Usage, UsageKind};

/// The start of a provider's name and its ID in the list, for names that the list's aliases miss or get wrong.
const PROVIDER_IDS: &[(&str, &str)] = &[
    ("az.ai", "azure"),
    ("azure", "azure"),
    ("aws", "aws"),
    ("gcp.", "google"),
    ("x_ai", "x-ai"),
    ("fireworks", "fireworks"),
    ("together", "together"),
];
/// A part of a host's name and its provider, for hosts that the list misses, or knows only with a path.
const HOST_PARTS: &[(&str, &str)] = &[
    ("bedrock-runtime", "aws"),
    ("bedrock-mantle.", "aws"),
    (".api.cognitive.microsoft.com", "azure"),
    (".ai.azure.com", "azure"),
    ("api.together.ai", "together"),
    ("api.cloudflare.com", "cloudflare"),
    ("databricks.", "databricks"),
];

/// Models that the list lacks. A list that has them wins.
static SUPPLEMENT: LazyLock<Option<Calculator>> =
    LazyLock::new(|| Calculator::from_json(include_str!("supplement.json")).ok());

#[derive(Default)]
pub(crate) struct PriceList {
    loaded: Option<Calculator>,
}

/// A model at one provider.
#[derive(Clone, Debug)]
pub(crate) struct Listing {
    pub provider: String,
    /// What the list calls the model.
    pub model_id: String,
    /// The spelling under which it was found.
    spelling: String,
    is_in_supplement: bool,
}

/// What a rate depends on, beside the model.
#[derive(Clone, Copy)]
pub(crate) struct Terms<'a> {
    pub at: Nanos,
    /// `None` for the standard one.
    pub tier: Option<&'a str>,
}

impl PriceList {
    pub fn parse(json: &str) -> Result<Self, String> {
        let calculator = Calculator::from_json(json).map_err(|error| match error.source() {
            Some(cause) => format!("{error}: {cause}"),
            None => error.to_string(),
        })?;
        if calculator.providers().all(|provider| provider.models().next().is_none()) {
            return Err("it has no models".into());
        }
        Ok(Self { loaded: Some(calculator) })
    }

    fn calculator(&self) -> &Calculator {
        self.loaded.as_ref().unwrap_or_else(|| Calculator::bundled())
    }

    /// The list's ID for a provider, whose name is in lower case.
    pub fn provider_named(&self, name: &str) -> Option<&str> {
        let name = PROVIDER_IDS.iter().find(|(start, _)| name.starts_with(start)).map_or(name, |(_, id)| id);
        let lookup = |name| Some(self.calculator().find_provider(Some(name), None).ok()??.id());
        // The Vercel AI SDK adds the API to the name, as in `groq.chat`.
        lookup(name).or_else(|| lookup(name.split_once('.')?.0))
    }

    pub fn provider_at(&self, host: &str) -> Option<&str> {
        let listed = self.calculator().find_provider(None, Some(&format!("https://{host}/"))).ok().flatten();
        let by_part = || HOST_PARTS.iter().find(|(part, _)| host.contains(part)).map(|(_, id)| *id);
        listed.map(|provider| provider.id()).or_else(by_part)
    }

    /// With no `provider`, the model's maker is taken.
    pub fn find(&self, provider: Option<&str>, model: &str) -> Option<Listing> {
        let usage = genai_prices::Usage::new();
        let mut request = PriceRequest::new(model, &usage).with_timestamp(UNIX_EPOCH);
        request.provider_id = provider;
        let listed = self.calculator().calculate(&request).ok();
        let is_in_supplement = listed.is_none();
        let price = listed.or_else(|| SUPPLEMENT.as_ref()?.calculate(&request).ok())?;
        Some(Listing {
            provider: price.provider_id,
            model_id: price.model_id,
            spelling: model.into(),
            is_in_supplement,
        })
    }

    /// In US dollars. Each count in `usage` includes those that are within it.
    pub fn calculate(&self, listing: &Listing, usage: &Usage, terms: Terms<'_>) -> Option<f64> {
        let entry = |&kind: &UsageKind| (UsageKey::from_static(kind.name()), usage.get(kind).unwrap_or(0) as f64);
        let usage = UsageKind::ALL.iter().map(entry).collect();
        let request = PriceRequest::new(&listing.spelling, &usage)
            .with_provider_id(&listing.provider)
            .with_timestamp(UNIX_EPOCH + Duration::from_nanos(terms.at.0));
        let request = match terms.tier {
            Some("batch") => request.with_price_context("processing", "batch"),
            Some(tier) => request.with_price_context("service_tier", tier),
            None => request,
        };
        let calculator = if listing.is_in_supplement { SUPPLEMENT.as_ref()? } else { self.calculator() };
        calculator.calculate(&request).ok().map(|price| price.total_price)
    }
}

impl Listing {
    pub fn is_free(&self) -> bool {
        self.spelling.ends_with(":free")
    }
}
