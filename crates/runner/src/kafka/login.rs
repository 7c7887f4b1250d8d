//! Keeps every client of a process supplied with an OAUTHBEARER token.
//!
//! The `rdkafka` crate asks for tokens only while a client is polled. A client that is blocked in a call is not, and an
//! admin client never is. So one thread fetches each token, and hands it to all of them.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::Duration;

use spanloom_model::time::now;
use spanloom_oauth::{Token, TokenSource};

use super::RunError;
use super::native::Handle;
use crate::warnings::warn_throttled;

const SHORTEST_PAUSE: Duration = Duration::from_millis(500);
const LONGEST_RETRY_PAUSE: Duration = Duration::from_secs(10);
/// A file may be replaced at any time, and the token in it revoked.
const FILE_INTERVAL: Duration = Duration::from_secs(10);
const LONGEST_INTERVAL: Duration = Duration::from_secs(3_600);
/// Keeps librdkafka's sums in microseconds from overflowing.
const LONGEST_LIFETIME_MILLIS: i64 = 30 * 86_400_000;

#[derive(Clone, Debug)]
pub(super) struct OAuth {
    pub source: TokenSource,
    pub extensions: Vec<(String, String)>,
}

#[derive(Default)]
struct TokenState {
    clients: Vec<Handle>,
    extensions: Vec<(String, String)>,
    /// The latest token, or why there is no valid one.
    latest: Option<Result<Token, String>>,
    is_started: bool,
}

#[derive(Clone, Default)]
pub(super) struct Login(Arc<Mutex<TokenState>>);

/// A client gets tokens until this is dropped, which has to come before the client is.
pub(super) struct TokenRegistration {
    login: Login,
    client: Handle,
}

fn lock(state: &Mutex<TokenState>) -> MutexGuard<'_, TokenState> {
    state.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Login {
    /// A client that has no token yet waits for one before it connects.
    pub fn subscribe(&self, client: Handle, oauth: OAuth) -> Result<TokenRegistration, RunError> {
        let mut state = lock(&self.0);
        if !state.is_started {
            let OAuth { source, extensions } = oauth;
            let shared = Arc::downgrade(&self.0);
            let thread = std::thread::Builder::new().name("login".into());
            thread.spawn(move || refresh(&source, &shared)).map_err(RunError::no_thread)?;
            state.extensions = extensions;
            state.is_started = true;
        }
        state.clients.push(client);
        state.send_token_to(client);
        Ok(TokenRegistration { login: self.clone(), client })
    }
}

impl Drop for TokenRegistration {
    fn drop(&mut self) {
        lock(&self.login.0).clients.retain(|client| *client != self.client);
    }
}

impl TokenState {
    fn send_token_to(&self, client: Handle) {
        match &self.latest {
            Some(Ok(token)) => {
                let expires = token.expires.min(now() + LONGEST_LIFETIME_MILLIS);
                if !client.set_token(token.value.expose(), expires, &self.extensions) {
                    client.set_token_failure("the token has expired, or has characters that SASL does not allow");
                }
            }
            Some(Err(cause)) => client.set_token_failure(cause),
            None => {}
        }
    }

    /// A failure does not replace a token that is still valid.
    fn update(&mut self, fetched: Result<Token, String>) {
        let has_valid_token = matches!(&self.latest, Some(Ok(token)) if token.expires > now());
        if fetched.is_ok() || !has_valid_token {
            self.latest = Some(fetched);
            self.clients.iter().for_each(|client| self.send_token_to(*client));
        }
    }
}

/// Replaces each token halfway through its life, so that an outage of its source is not felt at once.
fn refresh(source: &TokenSource, state: &Weak<Mutex<TokenState>>) {
    let longest = if matches!(source, TokenSource::File(_)) { FILE_INTERVAL } else { LONGEST_INTERVAL };
    let mut retry_pause = SHORTEST_PAUSE;
    loop {
        let fetched = source.fetch();
        let pause = match &fetched {
            Ok(token) => {
                retry_pause = SHORTEST_PAUSE;
                Duration::from_millis((token.expires - now()).max(0) as u64 / 2).clamp(SHORTEST_PAUSE, longest)
            }
            Err(cause) => {
                warn_throttled("login", format_args!("no new token for Kafka: {cause}"));
                retry_pause = (2 * retry_pause).min(LONGEST_RETRY_PAUSE);
                retry_pause
            }
        };
        match state.upgrade() {
            Some(state) => lock(&state).update(fetched),
            None => return,
        }
        std::thread::sleep(pause);
    }
}
