//! Where the gateway listens, who may send, and how much.

use std::collections::HashSet;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;

use axum::http::HeaderValue;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use spanloom_model::Tenant;
use spanloom_model::keys::KeyHash;
use spanloom_model::text::MAX_NAME_BYTES;
use spanloom_model::units::{Period, Size};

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
    /// How long a request may take, from its first byte to Kafka's answer.
    pub timeout: Period,
    /// How many requests are worked on at once. Others are told to try again.
    pub max_requests: usize,
    /// How many connections are open at once. Others wait.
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
    /// The key is public, so it can send feedback and events only.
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
            max_request_bytes: Size::mib(16),
            timeout: Period::seconds(8),
            max_requests: 64,
            max_connections: 4_096,
        }
    }
}

impl GatewaySettings {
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
            if !hashes.insert(key.hash) {
                return Err(format!("key {number} of gateway.keys has the hash of an earlier one"));
            }
        }
        Ok(())
    }
}
