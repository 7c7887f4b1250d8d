//! What one token of each kind costs.

use spanloom_model::usage::{Usage, UsageKind};

#[derive(Clone, Copy, Debug)]
pub struct Rates {
    /// US dollars for one token, in the order of [`UsageKind::ALL`].
    token: [f64; UsageKind::ALL.len()],
    /// US dollars for the call itself.
    request: f64,
}

impl Rates {
    /// Rates at which the call costs `request` and tokens are free.
    pub fn per_request(request: f64) -> Self {
        Self { token: [0.0; _], request }
    }

    /// A total's rate is for its tokens that are in none of its parts: that of input is for uncached input.
    pub fn set(&mut self, kind: UsageKind, dollars_per_token: f64) {
        self.token[kind as usize] = dollars_per_token;
    }

    /// Gives a total and all its parts the same rate.
    pub fn set_with_parts(&mut self, total: UsageKind, dollars_per_token: f64) {
        for kind in total.parts().chain([total]) {
            self.set(kind, dollars_per_token);
        }
    }

    pub fn cost(&self, usage: &Usage) -> f64 {
        let mut cost = self.request;
        for &kind in UsageKind::ALL {
            cost += self.token[kind as usize] * usage.exclusive(kind) as f64;
        }
        cost
    }
}
