//! Layers the file, the environment and the flags. No error quotes a value, which may be a secret.

use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, bail};
use clap::Args;
use serde_json::{Value, json};
use spanloom_model::text::clip;

use super::Settings;
use super::shape::{self, SCHEMA};

const PREFIX: &str = "SPANLOOM_";
/// Variables with our prefix that are not settings.
const OTHER_VARIABLES: [&str; 2] = ["CONFIG", "STACK_DIR"];

#[derive(Args, Clone, Default)]
#[command(next_help_heading = "Settings")]
pub struct Flags {
    /// A YAML file of settings [env: SPANLOOM_CONFIG]
    #[arg(long, global = true, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// Kafka's bootstrap servers [env: SPANLOOM_BROKERS]
    #[arg(long, global = true, value_name = "HOST:PORT")]
    brokers: Option<String>,
    /// Where Redis is [env: SPANLOOM_REDIS_URL]
    #[arg(long, global = true, value_name = "URL")]
    redis_url: Option<String>,
    /// The prefix of own topics, groups and keys [env: SPANLOOM_NAMESPACE]
    #[arg(long, global = true, value_name = "NAME")]
    namespace: Option<String>,
    /// Where /metrics, /healthz and /readyz listen [env: SPANLOOM_ADMIN_ADDR]
    #[arg(long, global = true, value_name = "ADDRESS")]
    admin_addr: Option<String>,
    /// Any setting, such as content.mode=redact
    #[arg(long = "set", global = true, value_name = "KEY=VALUE")]
    assignments: Vec<String>,
}

impl Settings {
    pub fn load(flags: &Flags) -> anyhow::Result<Self> {
        let variables =
            std::env::vars_os().filter_map(|(name, value)| Some((name.into_string().ok()?, value.into_string().ok()?)));
        let mut variables: Vec<_> =
            variables.filter_map(|(name, value)| Some((name.strip_prefix(PREFIX)?.to_owned(), value))).collect();
        variables.retain(|(_, value)| !value.is_empty());
        variables.sort();
        let named_file = variables.iter().find(|(name, _)| name == "CONFIG").map(|(_, path)| PathBuf::from(path));
        let mut tree = flags.config.clone().or(named_file).map_or(Ok(json!({})), |path| read_file(&path))?;
        for (name, value) in variables.iter().filter(|(name, _)| !OTHER_VARIABLES.contains(&name.as_str())) {
            let path = variable_path(name);
            match schema_at(&path) {
                Ok(schema) => put(&mut tree, &path, typed(schema, value).with_context(|| format!("{PREFIX}{name}"))?),
                // Kubernetes makes such variables for every service whose name starts with ours.
                Err(_) if name.contains("_PORT") || name.contains("SERVICE_HOST") => {}
                Err(error) => eprintln!("warning: {PREFIX}{name} is ignored: {error}"),
            }
        }
        let named = [
            ("brokers", &flags.brokers),
            ("redis.url", &flags.redis_url),
            ("namespace", &flags.namespace),
            ("admin_addr", &flags.admin_addr),
        ];
        let named = named.into_iter().filter_map(|(key, value)| Some(Ok((key, value.as_deref()?))));
        for assignment in
            named.chain(flags.assignments.iter().map(|text| text.split_once('=').context("--set takes KEY=VALUE")))
        {
            let (key, value) = assignment?;
            let path = flag_path(key);
            put(&mut tree, &path, typed(schema_at(&path)?, value).with_context(|| format!("--set {key}"))?);
        }
        let settings: Self = serde_path_to_error::deserialize(tree)
            .map_err(|error| anyhow!("{}: {}", error.path(), without_value(error.inner())))?;
        settings.check()?;
        settings.kafka.warnings().iter().for_each(|warning| eprintln!("warning: {warning}"));
        Ok(settings)
    }
}

fn read_file(path: &Path) -> anyhow::Result<Value> {
    let read = || {
        let mut tree = yaml(&spanloom_config::file::read_text(path)?)?;
        if let Some(url) = tree.as_object_mut().and_then(|top| top.remove("redis_url")) {
            put(&mut tree, &flag_path("redis.url"), url);
        }
        tidy(&mut tree, &SCHEMA, "")?;
        anyhow::ensure!(tree.is_object() || tree.is_null(), "expected settings as `key: value` lines");
        Ok(if tree.is_null() { json!({}) } else { tree })
    };
    read().with_context(|| path.display().to_string())
}

fn yaml(text: &str) -> anyhow::Result<Value> {
    serde_saphyr::from_str_with_options(text, serde_saphyr::options! { with_snippet: false, strict_booleans: true })
        .map_err(|error| {
            anyhow!("not YAML: {}", clip(&error.render_with_formatter(&serde_saphyr::UserMessageFormatter), 300))
        })
}

/// Refuses unknown keys, and takes what YAML reads as another type than was plainly meant.
fn tidy(value: &mut Value, schema: &Value, path: &str) -> anyhow::Result<()> {
    match value {
        Value::Object(fields) if shape::is_a(schema, "object") => {
            fields.retain(|name, field| !field.is_null() || shape::child(schema, name).is_none());
            for (name, field) in fields {
                let path =
                    if path.is_empty() { clip(name, 80).to_owned() } else { format!("{path}.{}", clip(name, 80)) };
                let Some(schema) = shape::child(schema, name) else {
                    bail!("unknown key `{path}`{}", shape::suggestion(name, shape::names(schema)))
                };
                tidy(field, schema, &path)?;
            }
        }
        Value::Array(items) if path == "brokers" => {
            *value = items.iter().filter_map(Value::as_str).collect::<Vec<_>>().join(",").into()
        }
        Value::Array(items) => {
            items.iter_mut().try_for_each(|item| tidy(item, &shape::when_set(schema)["items"], path))?
        }
        Value::String(_) if shape::is_a(schema, "array") => *value = json!([value.take()]),
        Value::Number(_) | Value::Bool(_) if shape::is_a(schema, "string") => *value = value.to_string().into(),
        _ => {}
    }
    Ok(())
}

fn variable_path(name: &str) -> Vec<String> {
    let name = if name == "REDIS_URL" { "redis__url".into() } else { name.to_lowercase() };
    match name.strip_prefix("kafka__properties__") {
        Some(property) => vec!["kafka".into(), "properties".into(), property.replace('_', ".")],
        None => name.split("__").map(String::from).collect(),
    }
}

/// The names of librdkafka properties and of topics have dots of their own.
fn flag_path(key: &str) -> Vec<String> {
    let has_dotted_names = key.starts_with("kafka.properties.") || key.starts_with("tenancy.topics.");
    key.splitn(if has_dotted_names { 3 } else { usize::MAX }, '.').map(String::from).collect()
}

fn schema_at(path: &[String]) -> anyhow::Result<&'static Value> {
    path.iter().try_fold(&*SCHEMA, |schema, name| {
        shape::child(schema, name)
            .ok_or_else(|| anyhow!("unknown key `{}`{}", path.join("."), shape::suggestion(name, shape::names(schema))))
    })
}

fn typed(schema: &Value, text: &str) -> anyhow::Result<Value> {
    if shape::is_a(schema, "string") {
        return Ok(text.into());
    }
    if shape::is_a(schema, "array") && !text.trim_start().starts_with('[') {
        return Ok(text.split(',').map(str::trim).filter(|item| !item.is_empty()).collect());
    }
    let mut value = yaml(text)?;
    tidy(&mut value, schema, "")?;
    Ok(value)
}

fn put(tree: &mut Value, path: &[String], value: Value) {
    *path.iter().fold(tree, |node, name| {
        if !node.is_object() {
            *node = json!({});
        }
        &mut node[name]
    }) = value;
}

fn without_value(error: &serde_json::Error) -> String {
    let message = error.to_string();
    match message.rsplit_once(", expected ") {
        Some((_, expected)) => format!("expected {}", expected.replace("struct ", "the keys of ")),
        None => message,
    }
}
