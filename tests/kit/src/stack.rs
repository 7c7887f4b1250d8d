//! Real Kafka and Redis, from `tests/stack`.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;

pub struct Stack {
    /// Absent for servers that someone else runs.
    folder: Option<TempDir>,
    pub variables: BTreeMap<String, String>,
}

impl Stack {
    /// The servers that the environment names, or else new ones.
    pub fn shared() -> Self {
        Self::with_own(&[], &[])
    }

    /// New servers for `parts`, which the caller may then harm, and shared ones for the rest.
    pub fn with_own(parts: &[&str], environment: &[(&str, &str)]) -> Self {
        let (mut stack, mut parts) = (Self { folder: None, variables: BTreeMap::new() }, parts.to_vec());
        for (part, name) in [("kafka", "SPANLOOM_BROKERS"), ("redis", "SPANLOOM_REDIS_URL")] {
            match std::env::var(name) {
                _ if parts.iter().any(|own| own.starts_with(part)) => {}
                Ok(value) => drop(stack.variables.insert(name.into(), value)),
                Err(_) => parts.push(part),
            }
        }
        if !parts.is_empty() {
            stack.folder = Some(TempDir::new().unwrap());
            let exports = succeed(stack.command().arg("up").args(parts).envs(environment.iter().copied()));
            let pairs = exports.lines().filter_map(|line| line.strip_prefix("export ")?.split_once('='));
            stack.variables.extend(pairs.map(|(name, value)| (name.into(), value.replace(['\'', '\\'], ""))));
        }
        stack
    }

    pub fn brokers(&self) -> &str {
        &self.variables["SPANLOOM_BROKERS"]
    }

    pub fn redis_url(&self) -> &str {
        &self.variables["SPANLOOM_REDIS_URL"]
    }

    pub fn run(&self, arguments: &[&str]) -> String {
        succeed(self.command().args(arguments)).trim().to_owned()
    }

    /// Runs a command on the current primary of the stack's own Redis.
    pub fn redis(&self, arguments: &[&str]) -> String {
        self.run(&[&["redis-cli", &self.run(&["primary"])], arguments].concat())
    }

    pub fn pid(&self, node: &str) -> u32 {
        let nodes = self.run(&["nodes"]);
        nodes.lines().find_map(|line| line.strip_prefix(node)?.split_whitespace().next()?.parse().ok()).unwrap()
    }

    pub fn data_folder(&self, node: &str) -> PathBuf {
        self.folder().join("nodes").join(node).join("data")
    }

    fn folder(&self) -> &Path {
        self.folder.as_ref().expect("these servers are not ours").path()
    }

    fn command(&self) -> Command {
        let mut command = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/../stack"));
        command.env("SPANLOOM_STACK_DIR", self.folder());
        command
    }
}

impl Drop for Stack {
    fn drop(&mut self) {
        if self.folder.is_some() {
            let _ = self.command().arg("down").output();
        }
    }
}

pub(crate) fn succeed(command: &mut Command) -> String {
    let output = command.output().unwrap();
    let [out, errors] = [&output.stdout, &output.stderr].map(|text| String::from_utf8_lossy(text));
    assert!(output.status.success(), "{:?} failed:\n{out}{errors}", command.get_args());
    out.into_owned()
}
