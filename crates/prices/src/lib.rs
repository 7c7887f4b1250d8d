//! What a call to a model cost: the user's price file first, then the list prices of `genai-prices`.

mod file;
mod list;
mod rates;

use std::path::Path;

use foldhash::HashMap;
use spanloom_model::Nanos;
use spanloom_model::facts::Call;
use spanloom_model::text::MAX_NAME_BYTES;
use spanloom_model::usage::Usage;

pub use file::{PricesError, json_schema};

use crate::file::OwnPrice;
use crate::list::ListPrice;

/// Senders choose the names, so the cache starts over when it is full.
const MAX_CACHED_MODELS: usize = 2_048;

pub struct Prices {
    own: Vec<OwnPrice>,
    /// By provider, response model and request model.
    by_model: HashMap<Box<str>, ModelPrices>,
    key: String,
}

/// The prices that may apply to one model of one provider.
struct ModelPrices {
    /// Indexes into `Prices::own`, best first.
    own: Vec<usize>,
    list_price: Option<ListPrice>,
}

impl Prices {
    /// With no file, only list prices apply.
    pub fn load(path: Option<&Path>) -> Result<Self, PricesError> {
        let own = path.map(file::read).transpose()?.unwrap_or_default();
        Ok(Self { own, by_model: HashMap::default(), key: String::new() })
    }

    /// In US dollars, at the rates in force `at` that time. Nothing when the price or the usage is unknown.
    pub fn cost(&mut self, call: &Call, at: Nanos) -> Option<f64> {
        if !call.usage.is_known() {
            return None;
        }
        self.key.clear();
        for name in [&call.provider, &call.response_model, &call.request_model] {
            if name.len() > MAX_NAME_BYTES {
                return None;
            }
            self.key.extend([name, "\0"]);
        }
        if let Some(prices) = self.by_model.get_mut(self.key.as_str()) {
            return prices.cost(&self.own, &call.usage, at);
        }
        if self.by_model.len() == MAX_CACHED_MODELS {
            self.by_model.clear();
        }
        self.by_model.entry(self.key.as_str().into()).or_insert(ModelPrices::find(&self.own, call)).cost(
            &self.own,
            &call.usage,
            at,
        )
    }
}

impl ModelPrices {
    fn find(own: &[OwnPrice], call: &Call) -> Self {
        let provider = call.provider.trim().to_lowercase();
        let models = [&call.response_model, &call.request_model].map(|model| model.trim().to_lowercase());
        let models = || models.iter().filter(|model| !model.is_empty());
        let covering = |index: &usize| models().any(|model| own[*index].covers(&provider, model));
        Self {
            own: (0..own.len()).filter(covering).collect(),
            list_price: models().find_map(|model| ListPrice::find(&provider, model)),
        }
    }

    fn cost(&mut self, own: &[OwnPrice], usage: &Usage, at: Nanos) -> Option<f64> {
        let cost = match self.own.iter().map(|index| &own[*index]).find(|price| price.from <= at) {
            Some(price) => price.rates.cost(usage),
            None => self.list_price.as_mut()?.cost(usage, at)?,
        };
        // Drops the noise of binary fractions, so that records show 0.00045 and not 0.00045000000000000004.
        Some((cost * 1e12).round() / 1e12)
    }
}
