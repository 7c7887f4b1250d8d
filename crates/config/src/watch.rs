//! Files that are read again when they change.

use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use metrics::{counter, describe_counter, describe_gauge, gauge};

use crate::file::read_text;

const LOOK_INTERVAL: Duration = Duration::from_secs(1);
/// A file that is being written may be valid halfway, so a change counts once it has stood for this long.
const SETTLING_TIME: Duration = Duration::from_millis(200);

/// The file's text, or why it could not be read. Comparing text also notices swapped links and restored times.
pub type Content = Result<String, String>;

pub fn read_content(path: &Path) -> Content {
    read_text(path).map_err(|error| error.to_string())
}

/// How the reloads of one kind of file are reported.
pub struct FileKind {
    /// Such as `catalog`.
    pub noun: &'static str,
    pub reloads_metric: &'static str,
    pub broken_metric: &'static str,
}

pub struct WatchedFile {
    kind: &'static FileKind,
    path: PathBuf,
    /// What was last loaded or refused.
    tried: Content,
    settling: Option<Content>,
    next_look: Instant,
    is_broken: bool,
}

impl WatchedFile {
    pub fn open(kind: &'static FileKind, path: &Path) -> Self {
        kind.announce_metrics();
        let next_look = Instant::now() + LOOK_INTERVAL;
        Self { kind, path: path.into(), tried: read_content(path), settling: None, next_look, is_broken: false }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn content(&self) -> &Content {
        &self.tried
    }

    /// Whether [`Self::content`] has changed. If so, load it and call [`Self::report`]. Cheap enough for every batch.
    pub fn has_changed(&mut self) -> bool {
        Instant::now() >= self.next_look && self.look()
    }

    fn look(&mut self) -> bool {
        let content = read_content(&self.path);
        let last_seen = self.settling.take();
        self.next_look = Instant::now() + LOOK_INTERVAL;
        if content == self.tried {
            return false;
        }
        if last_seen.as_ref() != Some(&content) {
            self.settling = Some(content);
            self.next_look = Instant::now() + SETTLING_TIME;
            return false;
        }
        self.tried = content;
        true
    }

    /// Logs and counts what came of a change.
    pub fn report(&mut self, outcome: Result<(), impl Display>) {
        let FileKind { noun, reloads_metric, .. } = *self.kind;
        self.set_broken(outcome.is_err());
        counter!(reloads_metric, "result" => if outcome.is_ok() { "loaded" } else { "failed" }).increment(1);
        match outcome {
            Ok(()) => tracing::info!("reloaded the {noun} {}", self.path.display()),
            Err(error) => tracing::error!("keeping the last good {noun}, because {error}"),
        }
    }

    fn set_broken(&mut self, is_broken: bool) {
        gauge!(self.kind.broken_metric).increment(f64::from(is_broken) - f64::from(self.is_broken));
        self.is_broken = is_broken;
    }
}

impl Drop for WatchedFile {
    fn drop(&mut self) {
        self.set_broken(false);
    }
}

impl FileKind {
    /// They start at zero, so that a rate sees their first step.
    fn announce_metrics(&self) {
        let Self { noun, reloads_metric, broken_metric } = *self;
        describe_counter!(reloads_metric, format!("Changes of a {noun} file, by whether they were taken up."));
        describe_gauge!(broken_metric, format!("How many {noun} files had their last change refused."));
        for result in ["loaded", "failed"] {
            counter!(reloads_metric, "result" => result).increment(0);
        }
        gauge!(broken_metric).increment(0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    static KIND: FileKind = FileKind { noun: "note", reloads_metric: "reloads", broken_metric: "broken" };

    #[test]
    fn a_change_counts_once_and_only_when_it_has_settled() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("note");
        std::fs::write(&path, "one").unwrap();
        let mut file = WatchedFile::open(&KIND, &path);
        assert!(!file.look());

        std::fs::write(&path, "tw").unwrap();
        assert!(!file.look());
        std::fs::write(&path, "two").unwrap();
        assert_eq!([file.look(), file.look(), file.look()], [false, true, false]);
        assert_eq!(file.content().as_deref(), Ok("two"));

        std::fs::remove_file(&path).unwrap();
        assert_eq!([file.look(), file.look()], [false, true]);
        assert!(file.content().is_err());
    }
}
