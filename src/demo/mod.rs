//! Sample traffic from a few invented apps, for `dev --demo`.

mod dialect;
mod send;
mod stage;
mod stories;

pub use send::send;
use spanloom_model::Nanos;

/// This many stories in a row show everything once.
pub const STORIES: usize = stories::ALL.len();

/// One HTTP post to the gateway.
#[derive(Debug, PartialEq, Eq)]
pub struct Delivery {
    pub path: &'static str,
    pub content_type: &'static str,
    pub body: Vec<u8>,
}

pub struct Traffic {
    random: fastrand::Rng,
    told: usize,
}

impl Traffic {
    pub fn new(seed: u64) -> Self {
        Self { random: fastrand::Rng::with_seed(seed), told: 0 }
    }

    /// One conversation with its feedback, to be posted in order. Its times end at `end`.
    pub fn next_story(&mut self, end: Nanos) -> Vec<Delivery> {
        let (app, tell) = stories::ALL[self.told % STORIES];
        self.told += 1;
        let mut stage = stage::Stage::new(app, self.random.fork());
        tell(&mut stage);
        stage.finish(end)
    }
}

#[cfg(test)]
mod tests {
    use spanloom_otlp::{Span, request};

    use super::*;

    #[test]
    fn stories_repeat_with_the_seed_and_end_on_time() {
        let end = Nanos::from_millis(1_800_000_000_000);
        let mut first = Traffic::new(3);
        let mut second = Traffic::new(3);
        for _ in 0..STORIES {
            let story = first.next_story(end);
            assert_eq!(story, second.next_story(end));
            let traces = story.iter().filter(|delivery| delivery.path == "/v1/traces");
            let spans = traces.flat_map(|delivery| request::items(&delivery.body));
            assert_eq!(spans.map(|span| Span::parse(span).unwrap().end).max(), Some(end));
        }
    }
}
