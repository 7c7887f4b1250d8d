//! How to reach Kafka.

use std::collections::BTreeMap;
use std::path::PathBuf;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use spanloom_config::units::{Period, Secret, Size};
use spanloom_oauth::{AwsSettings, OidcSettings, TokenSource};

use super::login::OAuth;
use super::properties::Properties;

/// Below this, a dead letter or a record without its content might not fit.
pub(super) const MIN_RECORD_BYTES: usize = 64 << 10;

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct KafkaSettings {
    pub tls: TlsSettings,
    pub sasl: SaslSettings,
    /// How records that we write are compressed. Any codec is read.
    pub compression: Compression,
    /// The largest record that we write. The topics must allow it.
    pub max_record_bytes: Size,
    /// How long work is gathered into one transaction.
    pub commit_interval: Period,
    /// How soon the partitions of a dead consumer go to the others.
    pub session_timeout: Period,
    /// How long a dead consumer's open transaction can hold up readers. It is raised while brokers are slow.
    pub transaction_timeout: Period,
    /// How long a consumer or partition that makes no progress is waited for.
    pub stall_timeout: Period,
    /// How long a service may make no progress on waiting work before it reports that it is not ready.
    pub stuck_after: Period,
    /// A name that is unique to this replica and survives its restarts, which then resume with no timeout.
    pub instance_id: Option<String>,
    /// librdkafka properties, for all clients. They go on top of ours, unless they would break a guarantee.
    pub properties: BTreeMap<String, Secret>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct TlsSettings {
    /// Connect with TLS. Naming any file below also turns it on.
    pub enabled: bool,
    /// The PEM certificates to trust, in place of the system's.
    pub ca_file: Option<PathBuf>,
    /// A PEM client certificate.
    pub cert_file: Option<PathBuf>,
    /// The PEM key of that certificate.
    pub key_file: Option<PathBuf>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct SaslSettings {
    /// `PLAIN`, `SCRAM-SHA-256`, `SCRAM-SHA-512` or `OAUTHBEARER`.
    pub mechanism: Option<String>,
    /// The SASL user.
    pub username: Option<String>,
    /// The SASL password.
    pub password: Option<Secret>,
    /// For `OAUTHBEARER`: get tokens with OIDC client credentials.
    pub oidc: Option<OidcSettings>,
    /// For `OAUTHBEARER`: a file that holds the token. It is read again every few seconds.
    pub token_file: Option<PathBuf>,
    /// For `OAUTHBEARER`: sign tokens for Amazon MSK's IAM login.
    pub aws: Option<AwsSettings>,
    /// For `OAUTHBEARER`: the SASL extensions to send with each token.
    pub extensions: BTreeMap<String, String>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[schemars(inline)]
pub enum Compression {
    None,
    Lz4,
    Snappy,
    Gzip,
    Zstd,
}

impl Default for KafkaSettings {
    fn default() -> Self {
        Self {
            tls: TlsSettings::default(),
            sasl: SaslSettings::default(),
            compression: Compression::Lz4,
            max_record_bytes: Size(1_000_000),
            commit_interval: Period::from_millis(100),
            session_timeout: Period::seconds(6),
            transaction_timeout: Period::seconds(10),
            stall_timeout: Period::seconds(15),
            stuck_after: Period::minutes(1),
            instance_id: None,
            properties: BTreeMap::new(),
        }
    }
}

impl KafkaSettings {
    pub fn check(&self) -> Result<(), String> {
        if !(MIN_RECORD_BYTES..=100 << 20).contains(&self.max_record_bytes.0) {
            return Err("kafka.max_record_bytes must be between 64KiB and 100MiB".into());
        }
        if self.session_timeout < Period::seconds(1) || self.transaction_timeout < Period::seconds(1) {
            return Err("kafka.session_timeout and kafka.transaction_timeout must be at least 1s".into());
        }
        if !(Period::from_millis(1)..=Period::seconds(60)).contains(&self.commit_interval) {
            return Err("kafka.commit_interval must be between 1ms and 60s".into());
        }
        if self.stuck_after < Period::seconds(1) {
            return Err("kafka.stuck_after must be at least 1s".into());
        }
        self.sasl.oauth(&Properties::read(&self.properties)?).map(drop)
    }

    /// What is accepted, but has no effect.
    pub fn warnings(&self) -> Vec<String> {
        Properties::read(&self.properties).map(|properties| properties.warnings).unwrap_or_default()
    }
}

impl SaslSettings {
    /// Checks the whole login, and gives the source of its tokens if it has one.
    pub(super) fn oauth(&self, properties: &Properties) -> Result<Option<OAuth>, String> {
        let is_oauth = |mechanism: Option<&str>| mechanism.is_some_and(|name| name.eq_ignore_ascii_case("OAUTHBEARER"));
        let mut sources = self.token_sources(properties)?;
        let has_password = [self.username.is_some(), self.password.is_some()];
        if sources.is_empty() {
            let parts = [self.mechanism.is_some(), has_password[0], has_password[1]];
            if is_oauth(self.mechanism.as_deref()) && has_password.contains(&false) {
                return Err("OAUTHBEARER needs one of kafka.sasl.oidc, kafka.sasl.token_file and kafka.sasl.aws".into());
            }
            if parts.contains(&true) && parts.contains(&false) {
                return Err("kafka.sasl needs all of mechanism, username and password".into());
            }
            return Ok(None);
        }
        if !is_oauth(properties.get("sasl.mechanism").or(self.mechanism.as_deref())) {
            return Err("a source of tokens needs kafka.sasl.mechanism: OAUTHBEARER".into());
        }
        if sources.len() > 1 || has_password.contains(&true) {
            return Err("OAUTHBEARER takes just one of kafka.sasl.oidc, token_file and aws, and no password".into());
        }
        let extensions: Vec<_> =
            self.extensions.clone().into_iter().chain(properties.sasl_extensions.clone()).collect();
        // RFC 7628, section 3.1.
        let is_allowed = |(name, value): &(String, String)| {
            let is_name = !name.is_empty() && name != "auth" && name.bytes().all(|byte| byte.is_ascii_alphabetic());
            is_name && value.bytes().all(|byte| byte.is_ascii_graphic() || byte == b' ')
        };
        if !extensions.iter().all(is_allowed) {
            return Err("a SASL extension needs a name of letters only, and a value in ASCII".into());
        }
        Ok(sources.pop().map(|source| OAuth { source, extensions }))
    }

    fn token_sources(&self, properties: &Properties) -> Result<Vec<TokenSource>, String> {
        let mut sources = Vec::from_iter(self.token_file.clone().map(TokenSource::File));
        for oidc in self.oidc.iter().chain(&properties.oidc) {
            oidc.check()?;
            sources.push(TokenSource::Oidc(oidc.clone()));
        }
        if let Some(aws) = &self.aws {
            aws.check()?;
            sources.push(TokenSource::Aws(aws.clone()));
        }
        Ok(sources)
    }
}
