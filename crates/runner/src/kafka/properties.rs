//! The user's librdkafka properties: which are passed on, which Spanloom acts on itself, and which would break a
//! guarantee.

use std::collections::BTreeMap;
use std::time::Duration;

use rdkafka::config::ClientConfig;
use rdkafka::error::KafkaError;
use spanloom_config::units::Secret;
use spanloom_config::yaml;
use spanloom_oauth::OidcSettings;

use super::RunError;

/// The guarantees rest on these, so setting one is an error.
const FIXED: [&str; 8] = [
    "group.id",
    "group.instance.id",
    "transactional.id",
    "enable.auto.commit",
    "enable.auto.offset.store",
    "enable.idempotence",
    "enable.partition.eof",
    "isolation.level",
];

/// Under two names, a property would be set twice in no certain order.
const ALIASES: [(&str, &str); 9] = [
    ("compression.codec", "compression.type"),
    ("delivery.timeout.ms", "message.timeout.ms"),
    ("fetch.message.max.bytes", "max.partition.fetch.bytes"),
    ("metadata.broker.list", "bootstrap.servers"),
    ("queue.buffering.max.ms", "linger.ms"),
    ("request.required.acks", "acks"),
    ("sasl.mechanisms", "sasl.mechanism"),
    ("sasl.oauthbearer.client.credentials.client.id", "sasl.oauthbearer.client.id"),
    ("sasl.oauthbearer.client.credentials.client.secret", "sasl.oauthbearer.client.secret"),
];

#[derive(Default)]
pub(super) struct Properties {
    pub passed_on: BTreeMap<String, Secret>,
    /// What was ignored, and why.
    pub warnings: Vec<String>,
    /// `auto.offset.reset=latest`. It applies to an input topic that the labelers have never read, and to nothing else.
    pub starts_input_at_end: bool,
    pub transaction_timeout: Option<Duration>,
    /// librdkafka's own OIDC needs libcurl, so its properties are read here.
    pub oidc: Option<OidcSettings>,
    pub sasl_extensions: Vec<(String, String)>,
}

impl Properties {
    pub fn read(given: &BTreeMap<String, Secret>) -> Result<Self, String> {
        if let Some(name) = given.keys().find(|name| FIXED.contains(&name.as_str())) {
            return Err(format!("kafka.properties cannot set {name}: the delivery guarantees rest on it"));
        }
        let passed_on = given.iter().map(|(name, value)| (usual_name(name).to_owned(), value.clone())).collect();
        let mut properties = Self { passed_on, ..Self::default() };
        properties.read_oidc()?;
        for (name, value) in &mut properties.passed_on {
            if let Some(digits) = in_plain_digits(name, value.expose()) {
                *value = Secret::new(digits);
            }
            let checked = ClientConfig::new().set(name, value.expose()).create_native_config();
            checked.map_err(|error| without_values(error).to_string())?;
        }
        let reset = properties.take("auto.offset.reset").unwrap_or_default().to_ascii_lowercase();
        properties.starts_input_at_end = ["latest", "largest", "end"].contains(&reset.as_str());
        let timeout = properties.take("transaction.timeout.ms");
        properties.transaction_timeout = timeout.and_then(|millis| millis.parse().ok()).map(Duration::from_millis);
        if reset == "error" {
            properties.warn("auto.offset.reset", "a partition with no valid offset is read from its start");
        }
        for (name, value) in properties.passed_on.clone() {
            if let Some(reason) = harm(&name, &value.expose().to_ascii_lowercase()) {
                properties.take(&name);
                properties.warn(&name, reason);
            }
        }
        Ok(properties)
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.passed_on.get(name).map(Secret::expose)
    }

    fn take(&mut self, name: &str) -> Option<String> {
        self.passed_on.remove(name).map(|value| value.expose().to_owned())
    }

    fn warn(&mut self, name: &str, reason: &str) {
        self.warnings.push(format!("kafka.properties.{name} is ignored: {reason}"));
    }

    fn read_oidc(&mut self) -> Result<(), String> {
        if !self.get("sasl.oauthbearer.method").is_some_and(|method| method.eq_ignore_ascii_case("oidc")) {
            return Ok(());
        }
        self.take("sasl.oauthbearer.method");
        if self.take("sasl.oauthbearer.grant.type").is_some_and(|grant| grant != "client_credentials") {
            return Err(
                "the only sasl.oauthbearer.grant.type is client_credentials; or use kafka.sasl.token_file".into()
            );
        }
        let mut require =
            |name: &str| self.take(name).ok_or_else(|| format!("sasl.oauthbearer.method=oidc needs {name}"));
        self.oidc = Some(OidcSettings {
            token_url: require("sasl.oauthbearer.token.endpoint.url")?,
            client_id: require("sasl.oauthbearer.client.id")?,
            client_secret: Secret::new(require("sasl.oauthbearer.client.secret")?),
            scope: self.take("sasl.oauthbearer.scope"),
            ca_file: self.take("https.ca.location").filter(|path| path != "probe").map(Into::into),
        });
        for pair in self.take("sasl.oauthbearer.extensions").iter().flat_map(|list| list.split(',')) {
            let (name, value) =
                pair.split_once('=').ok_or("sasl.oauthbearer.extensions takes NAME=VALUE,NAME=VALUE")?;
            self.sasl_extensions.push((name.trim().into(), value.trim().into()));
        }
        Ok(())
    }
}

/// librdkafka also takes each property of a topic with the prefix `topic.`.
fn usual_name(name: &str) -> &str {
    let is_global = name.starts_with("topic.metadata.") || name == "topic.blacklist";
    let name = name.strip_prefix("topic.").filter(|rest| !is_global && !FIXED.contains(rest)).unwrap_or(name);
    ALIASES.iter().find(|(alias, _)| *alias == name).map_or(name, |(_, usual)| usual)
}

/// The value of a numeric property, respelt. librdkafka would take `100_000` for 100, and `1e6` for 1.
fn in_plain_digits(name: &str, value: &str) -> Option<String> {
    let number = yaml::number(value)?;
    let read_back = ClientConfig::new().set(name, value).create_native_config().and_then(|config| config.get(name));
    // Text, such as the password `007`, comes back as it was set.
    let is_understood = read_back.is_ok_and(|read_back| read_back == value);
    (!is_understood).then(|| number.to_string())
}

/// Why a value cannot be honoured. These are no errors, so that settings which have them still start.
fn harm(name: &str, value: &str) -> Option<&'static str> {
    let is_on = ["true", "t", "1"].contains(&value);
    match name {
        "acks" if !["all", "-1"].contains(&value) => Some("a record is safe only when all in-sync replicas have it"),
        "allow.auto.create.topics" if is_on => Some("a broker's defaults would give checkpoints no compaction"),
        "auto.commit.enable" | "topic.enable.auto.commit" => Some("offsets are committed with the output"),
        "delivery.report.only.error" if is_on => Some("a record counts as stored only when its offset is reported"),
        "partitioner" if value == "random" => Some("the records of a trace or conversation belong in one partition"),
        "topic.metadata.refresh.interval.ms" if value.parse().is_ok_and(|millis: i64| millis <= 0) => {
            Some("partitions that are added would never be read")
        }
        _ => None,
    }
}

/// The crate's error for a refused property quotes its value, which may be a secret.
pub(super) fn without_values(error: KafkaError) -> RunError {
    match error {
        KafkaError::ClientConfig(_, _, name, _) => RunError::Other(format!("librdkafka refuses the property {name}")),
        other => other.into(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(list: &str) -> Result<Properties, String> {
        let pairs = list.split_whitespace().filter_map(|pair| pair.split_once('='));
        Properties::read(&pairs.map(|(name, value)| (name.into(), Secret::new(value))).collect())
    }

    #[test]
    fn what_would_break_a_guarantee_is_ignored_with_a_warning_under_any_of_its_names() {
        for harmful in [
            "acks=1",
            "topic.request.required.acks=0",
            "allow.auto.create.topics=true",
            "auto.offset.reset=error",
            "topic.enable.auto.commit=true",
            "delivery.report.only.error=TRUE",
            "topic.partitioner=random",
            "topic.metadata.refresh.interval.ms=-1",
        ] {
            let properties = read(harmful).unwrap();
            assert_eq!((properties.passed_on.len(), properties.warnings.len()), (0, 1), "{harmful}");
        }
    }

    #[test]
    fn a_fixed_property_is_refused_with_the_prefix_of_a_topic_too() {
        for fixed in ["isolation.level=read_uncommitted", "topic.isolation.level=read_uncommitted"] {
            assert!(read(fixed).err().unwrap().contains("isolation.level"), "{fixed}");
        }
    }

    #[test]
    fn harmless_values_are_passed_on_under_the_names_that_we_use() {
        let properties = read("acks=all partitioner=fnv1a compression.codec=zstd client.rack=a").unwrap();
        assert_eq!(
            Vec::from_iter(properties.passed_on.keys()),
            ["acks", "client.rack", "compression.type", "partitioner"]
        );
        assert!(properties.warnings.is_empty());
    }

    #[test]
    fn a_number_is_respelt_for_librdkafka_and_text_is_not() {
        let cases = [
            ("batch.size", "100_000", "100000"),
            ("message.max.bytes", "1e+06", "1000000"),
            ("message.timeout.ms", "010000", "10000"),
            ("linger.ms", "0.50", "0.5"),
            ("sasl.password", "007", "007"),
            ("client.rack", "1.10", "1.10"),
        ];
        for (name, written, passed_on) in cases {
            assert_eq!(read(&format!("{name}={written}")).unwrap().get(name), Some(passed_on), "{name}");
        }
    }

    #[test]
    fn no_client_gets_latest() {
        for latest in ["auto.offset.reset=latest", "topic.auto.offset.reset=end", "auto.offset.reset=LARGEST"] {
            let properties = read(latest).unwrap();
            assert!(properties.starts_input_at_end && properties.passed_on.is_empty(), "{latest}");
        }
    }

    #[test]
    fn oidc_names_the_property_that_it_lacks() {
        let error = read("sasl.oauthbearer.method=oidc sasl.oauthbearer.token.endpoint.url=https://a").err();
        assert_eq!(error.unwrap(), "sasl.oauthbearer.method=oidc needs sasl.oauthbearer.client.id");
    }
}
