//! A catalog that follows its file.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use metrics::{counter, describe_counter, describe_gauge, gauge};

use crate::catalog::read_file;
use crate::pattern::REGEX_FAILURES;
use crate::{Catalog, CatalogError};

const RELOADS: &str = "spanloom_catalog_reloads_total";
const BROKEN_CATALOGS: &str = "spanloom_broken_catalogs";
const LOOK_INTERVAL: Duration = Duration::from_secs(1);
/// A file that is being written may be valid halfway, so a change counts once it has stood for this long.
const SETTLING_TIME: Duration = Duration::from_millis(200);

/// The file's text, or why it could not be read. Comparing text also notices swapped links and restored times.
type Content = Result<String, String>;

pub struct WatchedCatalog {
    catalog: Catalog,
    file: Option<WatchedFile>,
}

struct WatchedFile {
    path: PathBuf,
    tried: Content,
    settling: Option<Content>,
    next_look: Instant,
    is_broken: bool,
}

impl WatchedCatalog {
    /// With no path, the templates apply.
    pub fn open(path: Option<&Path>) -> Result<Self, CatalogError> {
        let Some(path) = path else { return Ok(Self { catalog: Catalog::templates(), file: None }) };
        let tried = read_file(path);
        let catalog = Catalog::from_file(path, &tried)?;
        announce_metrics();
        let next_look = Instant::now() + LOOK_INTERVAL;
        let file = WatchedFile { path: path.into(), tried, settling: None, next_look, is_broken: false };
        Ok(Self { catalog, file: Some(file) })
    }

    pub fn current(&self) -> &Catalog {
        &self.catalog
    }

    /// Takes up a changed file, or keeps the last good catalog if it is broken. Cheap enough to call for every batch.
    pub fn refresh(&mut self) {
        if self.file.as_ref().is_some_and(|file| Instant::now() >= file.next_look) {
            self.look();
        }
    }

    fn look(&mut self) {
        let Some(file) = &mut self.file else { return };
        let (content, last_seen) = (read_file(&file.path), file.settling.take());
        file.next_look = Instant::now() + LOOK_INTERVAL;
        if content == file.tried {
            return;
        }
        if last_seen.as_ref() != Some(&content) {
            (file.settling, file.next_look) = (Some(content), Instant::now() + SETTLING_TIME);
            return;
        }
        let loaded = Catalog::from_file(&file.path, &content);
        file.tried = content;
        file.set_broken(loaded.is_err());
        match loaded {
            Ok(catalog) => {
                counter!(RELOADS, "result" => "loaded").increment(1);
                tracing::info!("reloaded {} entities from {}", catalog.entities().len(), file.path.display());
                self.catalog = catalog;
            }
            Err(error) => {
                counter!(RELOADS, "result" => "failed").increment(1);
                tracing::error!("keeping the last good catalog, because {error}");
            }
        }
    }
}

impl WatchedFile {
    fn set_broken(&mut self, is_broken: bool) {
        gauge!(BROKEN_CATALOGS).increment(f64::from(is_broken) - f64::from(self.is_broken));
        self.is_broken = is_broken;
    }
}

impl Drop for WatchedFile {
    fn drop(&mut self) {
        self.set_broken(false);
    }
}

/// They start at zero, so that a rate sees their first step.
fn announce_metrics() {
    describe_counter!(RELOADS, "Changes of a catalog file, by whether they were taken up.");
    describe_counter!(REGEX_FAILURES, "Values on which a catalog's regex backtracked too much.");
    describe_gauge!(BROKEN_CATALOGS, "Catalog files whose last change was refused.");
    for result in ["loaded", "failed"] {
        counter!(RELOADS, "result" => result).increment(0);
    }
    counter!(REGEX_FAILURES).increment(0);
    gauge!(BROKEN_CATALOGS).increment(0);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_settled_change_is_taken_up_and_a_broken_one_is_not() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("entities.yaml");
        let write = |name: &str| {
            let rule = "entityType: tool, matchingAttributeName: a, matchingPatternType: value, matchingValue: b";
            std::fs::write(&path, format!("- {{name: {name}, {rule}}}")).unwrap();
        };
        write("one");
        let mut watched = WatchedCatalog::open(Some(&path)).unwrap();
        let mut two_looks = || {
            [(); 2].map(|()| {
                watched.look();
                watched.current().entities()[0].name().to_owned()
            })
        };
        write("two");
        assert_eq!(two_looks(), ["one", "two"]);
        write("[");
        assert_eq!(two_looks(), ["two", "two"]);
        std::fs::remove_file(&path).unwrap();
        assert_eq!(two_looks(), ["two", "two"]);
        write("six");
        assert_eq!(two_looks(), ["two", "six"]);
    }
}
