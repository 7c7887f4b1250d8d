//! The store on Redis 7 or later.

mod address;
mod commands;
mod connection;
mod inspect;

use std::path::PathBuf;
use std::sync::{Mutex, PoisonError};
use std::time::Instant;

use foldhash::{HashMap, HashMapExt};
use redis::{ClientTlsConfig, RedisError, RedisResult, TlsCertificates};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use spanloom_config::units::{Period, Secret};

use self::address::{Address, Credentials, Topology};
use self::connection::{Connection, Connector};
pub use self::inspect::{Sample, SampledKey, ServerReport};
use crate::{Cursor, Key, Op, Page, Reply, Store, StoreError};

/// Bounds the replies that Redis has to buffer for one pipeline.
const PIPELINE_LENGTH: usize = 2_000;
const IDLE_CONNECTIONS: usize = 8;

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct RedisSettings {
    /// `redis://HOST:PORT`, `redis+sentinel://HOST,HOST/MASTER` or `redis+cluster://HOST,HOST`; `rediss` for TLS.
    /// The default is `redis://127.0.0.1:6379`.
    pub url: Secret,
    /// The ACL user, in place of the one in the URL.
    pub username: Option<String>,
    /// The password, in place of the one in the URL.
    pub password: Option<Secret>,
    /// The sentinels' user, if not the same.
    pub sentinel_username: Option<String>,
    /// The sentinels' password, if not the same. Empty for sentinels that have none.
    pub sentinel_password: Option<Secret>,
    /// The PEM certificates to trust, in place of the system's.
    pub ca_file: Option<PathBuf>,
    /// A PEM client certificate.
    pub cert_file: Option<PathBuf>,
    /// The PEM key of that certificate.
    pub key_file: Option<PathBuf>,
    /// How long to wait for a connection or a reply.
    pub timeout: Period,
}

impl Default for RedisSettings {
    fn default() -> Self {
        Self {
            url: Secret::new("redis://127.0.0.1:6379"),
            username: None,
            password: None,
            sentinel_username: None,
            sentinel_password: None,
            ca_file: None,
            cert_file: None,
            key_file: None,
            timeout: Period::seconds(2),
        }
    }
}

impl RedisSettings {
    fn connector(&self) -> Result<Connector, String> {
        let mut address =
            Address::parse(self.url.expose()).map_err(|cause| format!("the Redis URL is wrong: {cause}"))?;
        let overridden = |base: Credentials, username: &Option<String>, password: &Option<Secret>| Credentials {
            username: username.clone().or(base.username),
            password: password.as_ref().map(|secret| secret.expose().to_owned()).or(base.password),
        };
        address.credentials = overridden(address.credentials, &self.username, &self.password);
        let mut sentinel_credentials =
            overridden(address.credentials.clone(), &self.sentinel_username, &self.sentinel_password);
        sentinel_credentials.password.take_if(|password| password.is_empty());
        let read = |path: &Option<PathBuf>| {
            let content = |path: &PathBuf| std::fs::read(path).map_err(|error| format!("{}: {error}", path.display()));
            path.as_ref().map(content).transpose()
        };
        let client_tls = match (read(&self.cert_file)?, read(&self.key_file)?) {
            (Some(client_cert), Some(client_key)) => Some(ClientTlsConfig { client_cert, client_key }),
            (None, None) => None,
            _ => return Err("redis.cert_file and redis.key_file go together".into()),
        };
        let certificates = TlsCertificates { client_tls, root_cert: read(&self.ca_file)? };
        Ok(Connector { address, sentinel_credentials, certificates, timeout: self.timeout.0 })
    }
}

/// It connects when first used. After any error it connects afresh, which is how it follows a failover.
pub struct RedisStore {
    connector: Connector,
    idle: Mutex<Vec<Connection>>,
}

impl RedisStore {
    pub fn new(settings: &RedisSettings) -> Result<Self, StoreError> {
        // An error means that a provider is installed already.
        #[expect(deprecated, reason = "ring lacks post-quantum ciphers, but spares the build a second libcrypto")]
        let _ = rustls::crypto::ring::default_provider().install_default();
        Ok(Self { connector: settings.connector().map_err(StoreError::Settings)?, idle: Mutex::default() })
    }

    fn with_connection<T>(&self, work: impl FnOnce(&mut Connection) -> RedisResult<T>) -> Result<T, StoreError> {
        let idle = || self.idle.lock().unwrap_or_else(PoisonError::into_inner);
        let reused = idle().pop();
        let outcome = reused.map_or_else(|| self.connector.connect(), Ok).and_then(|mut connection| {
            let result = work(&mut connection)?;
            let mut idle = idle();
            if idle.len() < IDLE_CONNECTIONS {
                idle.push(connection);
            }
            Ok(result)
        });
        outcome.map_err(|error| {
            idle().clear();
            metrics::counter!("spanloom_redis_errors_total").increment(1);
            StoreError::Unavailable(self.explain(&error))
        })
    }

    fn explain(&self, error: &RedisError) -> String {
        let is_cluster_url = self.connector.address.topology == Topology::Cluster;
        let text = error.to_string();
        if !is_cluster_url && matches!(error.code(), Some("CROSSSLOT" | "MOVED" | "ASK")) {
            format!("this Redis is in cluster mode, so its URL needs redis+cluster:// or rediss+cluster:// ({text})")
        } else if is_cluster_url && text.contains("cluster support disabled") {
            format!("this Redis is not in cluster mode, so its URL needs redis:// or rediss:// ({text})")
        } else {
            text
        }
    }
}

impl Store for RedisStore {
    fn run(&self, operations: &[Op]) -> Result<Vec<Reply>, StoreError> {
        let mut replies = Vec::with_capacity(operations.len());
        for batch in operations.chunks(PIPELINE_LENGTH) {
            let started = Instant::now();
            replies.extend(self.with_connection(|connection| run_batch(connection, batch))?);
            metrics::histogram!("spanloom_redis_duration_seconds").record(started.elapsed());
            metrics::counter!("spanloom_redis_operations_total").increment(batch.len() as u64);
        }
        Ok(replies)
    }

    fn scan(&self, prefix: &Key, cursor: Cursor) -> Result<Page, StoreError> {
        self.with_connection(|connection| connection.scan(prefix, cursor))
    }

    fn report(&self) -> Result<Vec<ServerReport>, StoreError> {
        // Some services forbid the command. That is no fault of the connection, and is not counted as one.
        let ask = |connection: &mut Connection| match connection.info() {
            Err(refusal) if matches!(refusal.code(), Some("NOPERM" | "ERR")) => Ok(Err(refusal)),
            outcome => outcome.map(Ok),
        };
        let texts = self.with_connection(ask)?.map_err(|refusal| StoreError::Unavailable(refusal.to_string()))?;
        Ok(texts.iter().map(|info| ServerReport::of_info(info)).collect())
    }
}

fn run_batch(connection: &mut Connection, batch: &[Op]) -> RedisResult<Vec<Reply>> {
    if matches!(connection, Connection::Node(_))
        && let Some(command) = commands::combined(batch)
    {
        let values = connection.send([command].into_iter())?.pop().unwrap_or(redis::Value::Nil);
        let values: Vec<redis::Value> = redis::from_redis_value(values.extract_error()?)?;
        return batch.iter().zip(values).map(|(operation, value)| commands::reply(operation, value)).collect();
    }
    // An optimistic append may be finished in a second round trip, so nothing else on its key may come after it.
    let mut last_use: HashMap<&Key, usize> = HashMap::new();
    if batch.iter().any(|operation| matches!(operation, Op::Append { .. })) {
        last_use.extend(batch.iter().enumerate().map(|(index, operation)| (operation.key(), index)));
    }
    let is_optimistic = |index: usize| matches!(&batch[index], Op::Append { key, .. } if last_use[key] == index);
    let command = |index: usize| {
        let operation = &batch[index];
        if is_optimistic(index) { commands::optimistic(operation) } else { commands::complete(operation) }
    };
    let mut values = connection.send((0..batch.len()).map(command))?;
    let found_a_list = |index: &usize| matches!(values[*index], redis::Value::BulkString(_)) && is_optimistic(*index);
    let unfinished: Vec<usize> = (0..values.len()).filter(found_a_list).collect();
    if !unfinished.is_empty() {
        let finished = connection.send(unfinished.iter().map(|index| commands::complete(&batch[*index])))?;
        unfinished.into_iter().zip(finished).for_each(|(index, value)| values[index] = value);
    }
    batch.iter().zip(values).map(|(operation, value)| commands::reply(operation, value)).collect()
}
