//! The user's price file.

use std::cmp::Reverse;
use std::path::{Path, PathBuf};

use schemars::JsonSchema;
use serde::Deserialize;
use serde_saphyr::Spanned;
use spanloom_config::Wildcard;
use spanloom_config::file::read_text;
use spanloom_config::units::Scalar;
use spanloom_config::yaml;
use spanloom_model::Nanos;
use spanloom_model::usage::UsageKind;

use crate::rates::Rates;

const VERSION: u32 = 1;
const MILLION: f64 = 1e6;

#[derive(Debug, thiserror::Error)]
#[error("the price file {}: {problem}", path.display())]
pub struct PricesError {
    path: PathBuf,
    problem: String,
}

/// Your own prices. They come before list prices.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, expecting = "a mapping with `models`")]
#[schemars(title = "Spanloom price file")]
struct PriceFile {
    /// The version of this format: 1.
    #[serde(rename = "version")]
    #[schemars(with = "Option<Scalar>")]
    _version: Option<String>,
    #[schemars(with = "Vec<Entry>")]
    models: Vec<Spanned<Entry>>,
}

/// The rates of one model, in US dollars.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Entry {
    /// The request or response model, in any case. A `*` at the end stands for any ending.
    model: String,
    /// Limits the entry to calls whose `provider` is this.
    provider: Option<String>,
    /// The UTC date or time from which the entry applies.
    from: Option<String>,
    /// For a million input tokens.
    input_mtok: Dollars,
    /// For a million output tokens. Write 0 for an embedding model.
    output_mtok: Dollars,
    /// For a million tokens read from the cache. The default is the input rate.
    cache_read_mtok: Option<Dollars>,
    /// For a million tokens written to the cache. The default is the input rate.
    cache_write_mtok: Option<Dollars>,
    /// For each call, beside its tokens.
    request: Option<Dollars>,
}

#[derive(Clone, Copy, Deserialize, JsonSchema)]
#[serde(transparent)]
#[schemars(inline)]
struct Dollars(#[serde(deserialize_with = "yaml::deserialize_number")] f64);

pub fn json_schema() -> serde_json::Value {
    schemars::schema_for!(PriceFile).to_value()
}

pub struct OwnPrice {
    pattern: Wildcard,
    /// The pattern without its `*`.
    model: String,
    any_ending: bool,
    provider: Option<String>,
    pub from: Nanos,
    pub rates: Rates,
    line: u64,
}

impl OwnPrice {
    /// Both names are in lower case.
    pub fn covers(&self, provider: &str, model: &str) -> bool {
        self.pattern.matches(model) && self.provider.as_ref().is_none_or(|own| own == provider)
    }

    /// The narrowest entry comes first, and of equals the latest.
    fn rank(&self) -> impl Ord + use<> {
        let model = self.model.clone();
        let provider = self.provider.clone();
        (self.any_ending, Reverse(model.len()), model, Reverse(provider), Reverse(self.from))
    }

    fn new(entry: &Entry, line: u64) -> Result<Self, String> {
        let written = entry.model.trim().to_lowercase();
        let model = written.strip_suffix('*').unwrap_or(&written);
        if written.is_empty() || model.contains('*') {
            return Err("`model` must be a name, with a `*` only at its end".into());
        }
        let dollars = |name: &str, Dollars(amount)| match amount {
            0.0..=MILLION => Ok(amount),
            _ => Err(format!("`{name}` must be from 0 to {MILLION} US dollars")),
        };
        let rate = |name: &str, amount: Dollars| dollars(name, amount).map(|amount| amount / MILLION);
        let mut rates = Rates::per_request(dollars("request", entry.request.unwrap_or(Dollars(0.0)))?);
        rates.set_with_parts(UsageKind::Output, rate("output_mtok", entry.output_mtok)?);
        rates.set_with_parts(UsageKind::Input, rate("input_mtok", entry.input_mtok)?);
        for (kind, name, amount) in [
            (UsageKind::CacheRead, "cache_read_mtok", entry.cache_read_mtok),
            (UsageKind::CacheWrite, "cache_write_mtok", entry.cache_write_mtok),
        ] {
            if let Some(amount) = amount {
                rates.set(kind, rate(name, amount)?);
            }
        }
        let from = entry.from.as_deref().map_or(Ok(Nanos(0)), |from| {
            Nanos::parse(from)
                .or_else(|| Nanos::parse(&format!("{from}T00:00:00Z")))
                .ok_or_else(|| format!("`from` is {from:?}, not a date such as 2026-01-31 or 2026-01-31T12:00:00Z"))
        })?;
        Ok(Self {
            pattern: Wildcard::new(&written),
            any_ending: model.len() < written.len(),
            model: model.into(),
            provider: entry.provider.as_ref().map(|provider| provider.trim().to_lowercase()),
            from,
            rates,
            line,
        })
    }
}

/// The entries, best first.
pub fn read(path: &Path) -> Result<Vec<OwnPrice>, PricesError> {
    let prices = read_text(path).map_err(|error| error.to_string()).and_then(|text| parse(&text));
    prices.map_err(|problem| PricesError { path: path.into(), problem })
}

fn parse(text: &str) -> Result<Vec<OwnPrice>, String> {
    #[derive(Deserialize)]
    struct Versioned {
        version: String,
    }

    if let Ok(Versioned { version }) = serde_saphyr::from_str(text)
        && yaml::number(&version) != Some(VERSION.into())
    {
        return Err(format!("it has version {version}, and this release reads version {VERSION}"));
    }
    let file: PriceFile = serde_saphyr::from_str(text).map_err(|error| error.without_snippet().to_string())?;
    let mut prices = Vec::new();
    for Spanned { value: entry, referenced, .. } in &file.models {
        let price = OwnPrice::new(entry, referenced.line());
        prices.push(price.map_err(|problem| format!("line {}, {:?}: {problem}", referenced.line(), entry.model))?);
    }
    prices.sort_by_cached_key(OwnPrice::rank);
    match prices.array_windows().find(|[first, second]| first.rank() == second.rank()) {
        Some([first, second]) => Err(format!("line {} prices the same calls as line {}", second.line, first.line)),
        None => Ok(prices),
    }
}
