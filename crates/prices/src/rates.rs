//! Tokens by the rate that they are billed at.

use spanloom_model::facts::Usage;

/// No token is in two of these.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tokens {
    pub fresh_input: f64,
    pub cache_read: f64,
    pub cache_write: f64,
    pub answer: f64,
    pub reasoning: f64,
}

impl Tokens {
    pub fn of(usage: &Usage) -> Option<Self> {
        let count = |tokens: Option<u64>| tokens.unwrap_or(0) as f64;
        // Parts that exceed their total show that the sender left them out of it.
        let rest = |total: f64, parts: f64| if parts > total { total } else { total - parts };
        let (cache_read, cache_write) = (count(usage.cache_read), count(usage.cache_write));
        let reasoning = count(usage.reasoning);
        usage.is_known().then(|| Self {
            fresh_input: rest(count(usage.input), cache_read + cache_write),
            cache_read,
            cache_write,
            answer: rest(count(usage.output), reasoning),
            reasoning,
        })
    }

    pub fn input(self) -> f64 {
        self.fresh_input + self.cache_read + self.cache_write
    }

    pub fn output(self) -> f64 {
        self.answer + self.reasoning
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Rates {
    /// US dollars for one token of each kind.
    pub token: Tokens,
    /// US dollars for the call itself.
    pub request: f64,
}

impl Rates {
    pub fn cost(&self, tokens: Tokens) -> f64 {
        self.request
            + self.token.fresh_input * tokens.fresh_input
            + self.token.cache_read * tokens.cache_read
            + self.token.cache_write * tokens.cache_write
            + self.token.answer * tokens.answer
            + self.token.reasoning * tokens.reasoning
    }
}
