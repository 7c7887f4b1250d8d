//! A clean stop: one request that every part of the process hears.

use anyhow::Context;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::watch;

#[derive(Clone)]
pub struct Shutdown(watch::Sender<bool>);

impl Shutdown {
    /// SIGTERM and SIGINT request it.
    pub fn on_signals() -> anyhow::Result<Self> {
        let shutdown = Self(watch::Sender::new(false));
        for kind in [SignalKind::terminate(), SignalKind::interrupt()] {
            let mut signals = signal(kind).context("cannot listen for signals")?;
            let shutdown = shutdown.clone();
            tokio::spawn(async move { signals.recv().await.inspect(|()| shutdown.request()) });
        }
        Ok(shutdown)
    }

    pub fn request(&self) {
        self.0.send_replace(true);
    }

    pub fn is_requested(&self) -> bool {
        *self.0.borrow()
    }

    pub fn requested(&self) -> impl Future<Output = ()> + Send + use<> {
        let mut receiver = self.0.subscribe();
        async move { drop(receiver.wait_for(|is_requested| *is_requested).await) }
    }
}
