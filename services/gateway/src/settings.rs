//! Where the gateway listens, who may send, and how much.

use std::collections::HashSet;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;

use axum::http::HeaderValue;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use spanloom_config::keys::KeyHash;
use spanloom_config::units::{Period, Size};
use spanloom_model::Tenant;
use spanloom_model::text::MAX_NAME_BYTES;

const DEFAULT_BUDGET: Size = Size::mib(320);
/// Below this, the fixed costs of decoding leave no room for a request.
const MIN_BUDGET: Size = Size::mib(128);
/// The budget holds two uploads of the largest size, and three times that size to decode one.
const LARGEST_REQUESTS_IN_BUDGET: usize = 5;

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct GatewaySettings {
    /// Where OTLP/HTTP and the feedback routes listen.
    pub http_addr: SocketAddr,
    /// Where OTLP/gRPC listens.
    pub grpc_addr: SocketAddr,
    /// The keys that may send. If there are any, every request needs one.
    pub keys: Vec<IngestKey>,
    /// With no keys, lets anyone who can reach the gateway send, even beyond loopback.
    pub allow_unauthenticated: bool,
    /// A PEM certificate chain. With it, both listeners speak TLS only.
    pub cert_file: Option<PathBuf>,
    /// The PEM key of that certificate.
    pub key_file: Option<PathBuf>,
    /// The origins whose pages may send; `*` for any.
    pub cors_origins: Vec<String>,
    /// The largest request, before and after decompression.
    pub max_request_bytes: Size,
    /// The memory for all requests together; at least 128MiB and five times `max_request_bytes`. Unset, it is 320MiB or those five times, whichever is more.
    pub memory_budget: Option<Size>,
    /// How long a request may wait for its sender, for room, or for Kafka. An upload that keeps up 64KiB a second may take longer.
    pub timeout: Period,
    /// How many requests are worked on at once. Twice as many may wait, and others are told to try again.
    pub max_requests: usize,
    /// How many connections are open at once. At the limit, an idle one is closed for each new one.
    pub max_connections: usize,
}

/// A bearer key that sends to one project. It cannot read.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct IngestKey {
    /// The SHA-256 of the key.
    pub hash: KeyHash,
    /// The organization of the project.
    #[serde(default = "default_name")]
    pub organization: String,
    /// The project that all its data belongs to.
    pub project: String,
    /// The user of every trace that it sends and that names none.
    pub owner: Option<String>,
    /// The key is public, so it can send feedback and events only: no evaluations, spans or other logs.
    #[serde(default)]
    pub browser: bool,
}

fn default_name() -> String {
    Tenant::DEFAULT_NAME.into()
}

impl Default for GatewaySettings {
    fn default() -> Self {
        Self {
            http_addr: (Ipv4Addr::LOCALHOST, 4318).into(),
            grpc_addr: (Ipv4Addr::LOCALHOST, 4317).into(),
            keys: Vec::new(),
            allow_unauthenticated: false,
            cert_file: None,
            key_file: None,
            cors_origins: vec!["*".into()],
            max_request_bytes: Size::mib(64),
            memory_budget: None,
            timeout: Period::seconds(8),
            max_requests: 64,
            max_connections: 1_024,
        }
    }
}

impl GatewaySettings {
    /// The part of the budget for bodies as they were sent.
    pub(crate) fn upload_bytes(&self) -> usize {
        self.budget().0 / LARGEST_REQUESTS_IN_BUDGET * 2
    }

    /// The part of the budget for decoding, and for records until Kafka has them.
    pub(crate) fn work_bytes(&self) -> usize {
        self.budget().0 - self.upload_bytes()
    }

    fn budget(&self) -> Size {
        self.memory_budget.unwrap_or(self.least_budget().max(DEFAULT_BUDGET))
    }

    fn least_budget(&self) -> Size {
        Size(self.max_request_bytes.0.saturating_mul(LARGEST_REQUESTS_IN_BUDGET)).max(MIN_BUDGET)
    }

    pub fn check(&self) -> Result<(), String> {
        let public = [self.http_addr, self.grpc_addr].into_iter().find(|address| !address.ip().is_loopback());
        if let Some(address) = public.filter(|_| self.keys.is_empty() && !self.allow_unauthenticated) {
            return Err(format!(
                "the gateway would take data from anyone at {address}: add gateway.keys, or set gateway.allow_unauthenticated"
            ));
        }
        if self.cert_file.is_some() != self.key_file.is_some() {
            return Err("gateway.cert_file and gateway.key_file go together".into());
        }
        if [self.max_requests, self.max_connections].iter().any(|limit| !(1..=1_000_000).contains(limit)) {
            return Err("gateway.max_requests and gateway.max_connections must be between 1 and 1000000".into());
        }
        if self.timeout < Period::from_millis(200)
            || !(Size::kib(1)..=Size::mib(1_024)).contains(&self.max_request_bytes)
        {
            return Err(
                "gateway.timeout must be at least 200ms, and gateway.max_request_bytes between 1KiB and 1GiB".into()
            );
        }
        if self.budget() < self.least_budget() {
            return Err(format!(
                "gateway.memory_budget must be at least {}: 128MiB or five times gateway.max_request_bytes, whichever is more",
                String::from(self.least_budget())
            ));
        }
        if let Some(origin) = self.cors_origins.iter().find(|origin| HeaderValue::from_str(origin).is_err()) {
            return Err(format!("gateway.cors_origins: {origin:?} is not an origin"));
        }
        let mut hashes = HashSet::new();
        for (number, key) in (1..).zip(&self.keys) {
            if [&key.organization, &key.project].iter().any(|name| !(1..=MAX_NAME_BYTES).contains(&name.len())) {
                return Err(format!(
                    "key {number} of gateway.keys needs an organization and project of 1 to {MAX_NAME_BYTES} bytes"
                ));
            }
            if key.owner.as_ref().is_some_and(|owner| !(1..=MAX_NAME_BYTES).contains(&owner.len())) {
                return Err(format!("the owner of key {number} of gateway.keys must have 1 to {MAX_NAME_BYTES} bytes"));
            }
            if !hashes.insert(key.hash) {
                return Err(format!("key {number} of gateway.keys has the hash of an earlier one"));
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_unset_budget_follows_the_largest_request_and_a_set_one_must_hold_it() {
        let defaults = GatewaySettings::default();
        assert_eq!((defaults.upload_bytes(), defaults.work_bytes()), (128 << 20, 192 << 20));

        let large = GatewaySettings { max_request_bytes: Size::mib(1_024), ..defaults.clone() };
        assert_eq!((large.check(), large.upload_bytes()), (Ok(()), 2 << 30));

        let tight = GatewaySettings { memory_budget: Some(Size::mib(256)), ..defaults };
        assert!(tight.check().unwrap_err().contains("at least 320MiB"));
    }
}
