//! Puts a time limit on a library's blocking calls, where its own does not always hold.

use std::sync::mpsc;
use std::time::Duration;

/// A thread that makes the calls. After one has run out of time, drop it: the thread ends when that call does.
pub struct Watchdog(mpsc::Sender<Box<dyn FnOnce() + Send>>);

impl Watchdog {
    pub fn start() -> std::io::Result<Self> {
        let (sender, calls) = mpsc::channel::<Box<dyn FnOnce() + Send>>();
        std::thread::Builder::new().name("watched".into()).spawn(move || calls.into_iter().for_each(|call| call()))?;
        Ok(Self(sender))
    }

    pub fn call<T: Send + 'static>(&self, limit: Duration, call: impl FnOnce() -> T + Send + 'static) -> Option<T> {
        let (sender, outcome) = mpsc::sync_channel(1);
        self.0.send(Box::new(move || drop(sender.send(call())))).ok()?;
        outcome.recv_timeout(limit).ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_call_that_never_returns_is_given_up() {
        let watchdog = Watchdog::start().unwrap();
        let (_sender, never) = mpsc::channel::<()>();
        assert_eq!(watchdog.call(Duration::MAX, || 7), Some(7));
        assert_eq!(watchdog.call(Duration::from_millis(1), move || never.recv()), None);
    }
}
