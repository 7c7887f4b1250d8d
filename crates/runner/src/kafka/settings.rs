//! How to reach Kafka, and the client properties that follow from that.

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::PathBuf;

use rdkafka::client::ClientContext;
use rdkafka::config::{ClientConfig, FromClientConfigAndContext};
use rdkafka::error::KafkaError;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use spanloom_model::Millis;
use spanloom_model::units::{Period, Secret, Size};

use super::RunError;
use crate::Names;

/// Below this, a dead letter or a record without its content might not fit.
pub(super) const MIN_RECORD_BYTES: usize = 64 << 10;

/// The guarantees rest on these.
const FIXED_PROPERTIES: [&str; 8] = [
    "group.id",
    "group.instance.id",
    "transactional.id",
    "enable.auto.commit",
    "enable.auto.offset.store",
    "enable.idempotence",
    "enable.partition.eof",
    "isolation.level",
];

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
    /// How long a dead consumer's open transaction can hold up readers.
    pub transaction_timeout: Period,
    /// How long a consumer or partition that makes no progress is waited for.
    pub stall_timeout: Period,
    /// A name that is unique to this replica and survives its restarts, which then resume with no timeout.
    pub instance_id: Option<String>,
    /// Any librdkafka properties, for all clients. They go on top of ours.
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
    /// `PLAIN`, `SCRAM-SHA-256` or `SCRAM-SHA-512`.
    pub mechanism: Option<String>,
    /// The SASL user.
    pub username: Option<String>,
    /// The SASL password.
    pub password: Option<Secret>,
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
        let sasl = [self.sasl.mechanism.is_some(), self.sasl.username.is_some(), self.sasl.password.is_some()];
        if sasl.contains(&true) && sasl.contains(&false) {
            return Err("kafka.sasl needs all of mechanism, username and password".into());
        }
        for (name, value) in &self.properties {
            if FIXED_PROPERTIES.contains(&name.as_str()) {
                return Err(format!("kafka.properties cannot set {name}: the delivery guarantees rest on it"));
            }
            let checked = ClientConfig::new().set(name, value.expose()).create_native_config();
            checked.map_err(|error| without_values(error).to_string())?;
        }
        Ok(())
    }
}

/// The crate's error for a refused property quotes its value, which may be a secret.
fn without_values(error: KafkaError) -> RunError {
    match error {
        KafkaError::ClientConfig(_, _, name, _) => RunError::Other(format!("librdkafka refuses the property {name}")),
        other => other.into(),
    }
}

/// One deployment on one Kafka cluster.
#[derive(Clone, Debug)]
pub struct Cluster {
    pub brokers: String,
    pub names: Names,
    pub settings: KafkaSettings,
    /// Only the senders' records with a timestamp in this range are read.
    pub input_times: Range<Millis>,
}

impl Cluster {
    pub(super) fn client<Context: ClientContext, Client: FromClientConfigAndContext<Context>>(
        &self,
        properties: &[(&str, String)],
        context: Context,
    ) -> Result<Client, RunError> {
        let KafkaSettings { tls, sasl, .. } = &self.settings;
        let mut config = ClientConfig::new();
        config.set("bootstrap.servers", &self.brokers).set("client.id", "spanloom");
        config.set("reconnect.backoff.max.ms", "1000").set("socket.nagle.disable", "true");
        config.set("enable.metrics.push", "false");
        let files = [
            ("ssl.ca.location", &tls.ca_file),
            ("ssl.certificate.location", &tls.cert_file),
            ("ssl.key.location", &tls.key_file),
        ];
        for (name, path) in files.iter().filter_map(|(name, path)| Some((name, path.as_ref()?))) {
            config.set(*name, path.to_string_lossy());
        }
        if let (Some(mechanism), Some(username), Some(password)) = (&sasl.mechanism, &sasl.username, &sasl.password) {
            config.set("sasl.mechanism", mechanism.to_ascii_uppercase());
            config.set("sasl.username", username).set("sasl.password", password.expose());
        }
        let protocol = match (sasl.mechanism.is_some(), tls.enabled || files.iter().any(|(_, path)| path.is_some())) {
            (true, true) => "sasl_ssl",
            (true, false) => "sasl_plaintext",
            (false, true) => "ssl",
            (false, false) => "plaintext",
        };
        config.set("security.protocol", protocol);
        for (name, value) in properties {
            config.set(*name, value);
        }
        for (name, value) in &self.settings.properties {
            config.set(name, value.expose());
        }
        config.create_with_context(context).map_err(without_values)
    }

    pub(super) fn producer_properties(&self, max_record_bytes: usize) -> Vec<(&'static str, String)> {
        vec![
            ("enable.idempotence", "true".into()),
            // A broker's defaults would give a topic the wrong partitions, timestamps and compaction.
            ("allow.auto.create.topics", "false".into()),
            ("compression.type", format!("{:?}", self.settings.compression).to_lowercase()),
            // The same partition for a key as Java's clients choose.
            ("partitioner", "murmur2_random".into()),
            ("message.max.bytes", max_record_bytes.to_string()),
            ("queue.buffering.max.kbytes", (64 * 1024).max(max_record_bytes / 512).to_string()),
            ("queue.buffering.max.messages", "0".into()),
        ]
    }
}
