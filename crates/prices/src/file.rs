//! The user's price file.

use std::cmp::Reverse;

use schemars::JsonSchema;
use serde::Deserialize;
use serde_saphyr::Spanned;
use spanloom_config::Wildcard;
use spanloom_config::units::Scalar;
use spanloom_config::yaml;
use spanloom_model::Nanos;
use spanloom_model::cost::EstimateReason;
use spanloom_model::facts::STANDARD_TIER;
use spanloom_model::usage::{Usage, UsageKind};

use crate::bill::{Bill, RateUnit, TOOL_FEES};
use crate::lookup::Served;

const VERSION: u32 = 1;
const MAX_DOLLARS: f64 = 1e6;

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

/// The rates of one model, in US dollars: `mtok` is a million tokens, `kcount` a thousand, `hours` an hour, `mchars` a
/// million characters, `kpages` a thousand pages, and `gpixels` a billion pixels. A kind with no rate has that of the
/// kind that it is within, as cache reads have the input rate.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Entry {
    /// The request or response model, in any case. A `*` at the end stands for any ending.
    model: String,
    /// Limits the entry to calls whose `provider` is this, or starts or ends with it as `aws.bedrock` does with `bedrock`.
    provider: Option<String>,
    /// Limits the entry to calls whose `server_address` is this. A `*` stands for any text.
    host: Option<String>,
    /// Limits the entry to calls whose `service_tier` is this, such as `flex`, `priority` or `batch`.
    service_tier: Option<String>,
    /// Limits the entry to calls with more input tokens than this.
    input_tokens_above: Option<u64>,
    /// The UTC date or time from which the entry applies.
    from: Option<String>,
    /// For each call, beside its tokens.
    request: Option<Dollars>,
    /// It goes together with `output_mtok`.
    input_mtok: Option<Dollars>,
    /// Write 0 for an embedding model.
    output_mtok: Option<Dollars>,
    cache_read_mtok: Option<Dollars>,
    cache_write_mtok: Option<Dollars>,
    cache_write_1h_mtok: Option<Dollars>,
    output_reasoning_mtok: Option<Dollars>,
    input_audio_mtok: Option<Dollars>,
    input_image_mtok: Option<Dollars>,
    input_video_mtok: Option<Dollars>,
    cache_audio_read_mtok: Option<Dollars>,
    cache_image_read_mtok: Option<Dollars>,
    output_audio_mtok: Option<Dollars>,
    output_image_mtok: Option<Dollars>,
    output_video_mtok: Option<Dollars>,
    output_citation_mtok: Option<Dollars>,
    web_searches_kcount: Option<Dollars>,
    storage_searches_kcount: Option<Dollars>,
    social_searches_kcount: Option<Dollars>,
    rerank_searches_kcount: Option<Dollars>,
    code_executions_kcount: Option<Dollars>,
    audio_hours: Option<Dollars>,
    input_audio_hours: Option<Dollars>,
    output_audio_hours: Option<Dollars>,
    input_mchars: Option<Dollars>,
    input_gpixels: Option<Dollars>,
    input_text_messages_kcount: Option<Dollars>,
    input_document_kpages: Option<Dollars>,
    input_annotated_document_kpages: Option<Dollars>,
}

impl Entry {
    fn rate(&self, kind: UsageKind) -> Option<Dollars> {
        match kind {
            UsageKind::Input => self.input_mtok,
            UsageKind::Output => self.output_mtok,
            UsageKind::CacheRead => self.cache_read_mtok,
            UsageKind::CacheWrite => self.cache_write_mtok,
            UsageKind::CacheWrite1h => self.cache_write_1h_mtok,
            UsageKind::Reasoning => self.output_reasoning_mtok,
            UsageKind::InputAudio => self.input_audio_mtok,
            UsageKind::InputImage => self.input_image_mtok,
            UsageKind::InputVideo => self.input_video_mtok,
            UsageKind::CacheAudioRead => self.cache_audio_read_mtok,
            UsageKind::CacheImageRead => self.cache_image_read_mtok,
            UsageKind::OutputAudio => self.output_audio_mtok,
            UsageKind::OutputImage => self.output_image_mtok,
            UsageKind::OutputVideo => self.output_video_mtok,
            UsageKind::OutputCitation => self.output_citation_mtok,
            UsageKind::WebSearches => self.web_searches_kcount,
            UsageKind::StorageSearches => self.storage_searches_kcount,
            UsageKind::SocialSearches => self.social_searches_kcount,
            UsageKind::RerankSearches => self.rerank_searches_kcount,
            UsageKind::CodeExecutions => self.code_executions_kcount,
            UsageKind::AudioSeconds => self.audio_hours,
            UsageKind::InputAudioSeconds => self.input_audio_hours,
            UsageKind::OutputAudioSeconds => self.output_audio_hours,
            UsageKind::InputCharacters => self.input_mchars,
            UsageKind::InputPixels => self.input_gpixels,
            UsageKind::InputTextMessages => self.input_text_messages_kcount,
            UsageKind::InputDocumentPages => self.input_document_kpages,
            UsageKind::InputAnnotatedDocumentPages => self.input_annotated_document_kpages,
        }
    }
}

#[derive(Clone, Copy, Deserialize, JsonSchema)]
#[serde(transparent)]
#[schemars(inline)]
struct Dollars(#[serde(deserialize_with = "yaml::deserialize_number")] f64);

pub fn json_schema() -> serde_json::Value {
    schemars::schema_for!(PriceFile).to_value()
}

pub(crate) struct OwnPrice {
    pattern: Wildcard,
    /// The pattern without its `*`.
    model: String,
    any_ending: bool,
    provider: Option<String>,
    host: Option<(String, Wildcard)>,
    tier: Option<String>,
    input_tokens_above: Option<u64>,
    from: Nanos,
    /// US dollars for one, in the order of [`UsageKind::ALL`].
    rates: [Option<f64>; UsageKind::COUNT],
    request_fee: f64,
    pub line: u64,
}

impl OwnPrice {
    /// `model` is in lower case, and `tier` is `None` for the standard one.
    pub fn covers(&self, served: &Served, model: &str, tier: Option<&str>) -> bool {
        self.pattern.matches(model)
            && self.provider.as_ref().is_none_or(|own| served.has_provider(own))
            && self.host.as_ref().is_none_or(|(_, own)| own.matches(&served.host))
            && self.tier.as_ref().is_none_or(|own| own == tier.unwrap_or(STANDARD_TIER))
    }

    pub fn applies(&self, at: Nanos, prompt: u64) -> bool {
        self.from <= at && self.input_tokens_above < Some(prompt)
    }

    /// US dollars for one.
    pub fn rate(&self, kind: UsageKind) -> Option<f64> {
        self.rates[kind as usize]
    }

    pub fn has_only_tool_fees(&self) -> bool {
        let mut rated = UsageKind::ALL.iter().filter(|kind| self.rate(**kind).is_some()).peekable();
        self.request_fee == 0.0 && rated.peek().is_some() && rated.all(|kind| TOOL_FEES.contains(kind))
    }

    /// The cost does not depend on the usage.
    pub fn is_per_request(&self) -> bool {
        self.request_fee > 0.0 && self.rates.iter().flatten().all(|rate| *rate == 0.0)
    }

    /// `None` if nothing that was used has a rate.
    pub fn bill(&self, usage: &Usage, tier: Option<&str>) -> Option<Bill> {
        let mut bill = Bill::new(usage, self.request_fee, |kind, _| self.rate(kind));
        if tier.is_some() && self.tier.is_none() {
            bill.guesses.push(EstimateReason::TierRate);
        }
        (!bill.lines.is_empty() || usage.disjoint_counts().next().is_none()).then_some(bill)
    }

    /// The narrowest entry comes first, and of equals the latest.
    fn rank(&self) -> impl Ord + use<> {
        let model = (self.any_ending, Reverse(self.model.len()), self.model.clone());
        let host = self.host.as_ref().map(|(text, _)| (!text.contains('*'), text.len(), text.clone()));
        (model, Reverse((host, self.provider.clone(), self.tier.clone(), self.input_tokens_above, self.from)))
    }

    fn new(entry: &Entry, line: u64) -> Result<Self, String> {
        let lower = |text: &String| text.trim().to_lowercase();
        let written = lower(&entry.model);
        let model = written.strip_suffix('*').unwrap_or(&written);
        if written.is_empty() || model.contains('*') {
            return Err("`model` must be a name, with a `*` only at its end".into());
        }
        let host = entry.host.as_ref().map(lower);
        if host.as_ref().is_some_and(|host| host.is_empty() || host.contains('/') || host.matches(':').count() == 1) {
            return Err("`host` must be a name or address such as llm.example.com, with no scheme, port or path".into());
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
            provider: entry.provider.as_ref().map(lower),
            host: host.map(|host| (host.clone(), Wildcard::new(&host))),
            tier: entry.service_tier.as_deref().map(spanloom_model::facts::tier_name),
            input_tokens_above: entry.input_tokens_above,
            from,
            rates: rates_of(entry)?,
            request_fee: entry.request.map_or(Ok(0.0), |amount| amount.checked("request"))?,
            line,
        })
    }
}

impl Dollars {
    fn checked(self, name: &str) -> Result<f64, String> {
        match self.0 {
            0.0..=MAX_DOLLARS => Ok(self.0),
            _ => Err(format!("`{name}` must be from 0 to {MAX_DOLLARS} US dollars")),
        }
    }
}

fn rates_of(entry: &Entry) -> Result<[Option<f64>; UsageKind::COUNT], String> {
    let written = || UsageKind::ALL.iter().filter(|kind| entry.rate(**kind).is_some());
    // A rate that was forgotten would make those tokens free.
    let needs_totals = written().any(|kind| kind.is_tokens()) || (written().count() == 0 && entry.request.is_none());
    if let Some(total) = UsageKind::TOTALS.into_iter().find(|total| needs_totals && entry.rate(*total).is_none()) {
        return Err(format!("`{}` is missing; write 0 if those tokens are free", RateUnit::rate_name(total)));
    }
    let mut rates = [None; UsageKind::COUNT];
    for &kind in UsageKind::ALL {
        rates[kind as usize] = match entry.rate(kind) {
            Some(amount) => Some(amount.checked(&RateUnit::rate_name(kind))? / RateUnit::of(kind).per),
            None => kind.within().first().and_then(|whole| rates[*whole as usize]),
        };
    }
    Ok(rates)
}

/// The entries, best first.
pub(crate) fn parse(text: &str) -> Result<Vec<OwnPrice>, String> {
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
