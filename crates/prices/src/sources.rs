//! The price files and the list that are in force, read again when they change.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use spanloom_config::watch::{FileKind, WatchedFile};
use spanloom_model::Tenant;

use crate::file::{self, OwnPrice};
use crate::list::PriceList;

static PRICE_FILE: FileKind = FileKind {
    noun: "price",
    reloads_metric: "spanloom_price_reloads_total",
    broken_metric: "spanloom_broken_price_files",
};

/// Gathered from the settings.
#[derive(Clone, Debug, Default)]
pub struct PricePaths {
    /// The price file of every project.
    pub general: Option<PathBuf>,
    /// By `project` or `organization/project`.
    pub by_project: BTreeMap<String, PathBuf>,
    /// A list in place of the one in the binary.
    pub list: Option<PathBuf>,
}

#[derive(Debug, thiserror::Error)]
#[error("the {what} {}: {problem}", path.display())]
pub struct PricesError {
    what: &'static str,
    path: PathBuf,
    problem: String,
}

/// A file, and the last good thing that was read from it.
pub(crate) struct Reloaded<T> {
    file: WatchedFile,
    what: &'static str,
    parse: fn(&str) -> Result<T, String>,
    pub current: T,
}

impl<T: Default> Reloaded<T> {
    fn open(path: &Path, what: &'static str, parse: fn(&str) -> Result<T, String>) -> Result<Self, PricesError> {
        let mut reloaded = Self { file: WatchedFile::open(&PRICE_FILE, path), what, parse, current: T::default() };
        reloaded.load()?;
        Ok(reloaded)
    }

    fn load(&mut self) -> Result<(), PricesError> {
        let parsed = self.file.content().as_deref().map_err(String::clone).and_then(self.parse);
        self.current = parsed.map_err(|problem| PricesError { what: self.what, path: self.path().into(), problem })?;
        Ok(())
    }

    /// Says whether the file has changed.
    fn refresh(&mut self) -> bool {
        let has_changed = self.file.has_changed();
        if has_changed {
            let outcome = self.load();
            self.file.report(outcome);
        }
        has_changed
    }

    pub fn path(&self) -> &Path {
        self.file.path()
    }
}

pub(crate) struct Sources {
    pub files: Vec<Reloaded<Vec<OwnPrice>>>,
    /// These two hold indexes into `files`.
    general: Option<usize>,
    by_project: BTreeMap<String, usize>,
    loaded_list: Option<Reloaded<PriceList>>,
    bundled_list: PriceList,
}

impl Sources {
    pub fn open(paths: &PricePaths) -> Result<Self, PricesError> {
        let mut files: Vec<Reloaded<Vec<OwnPrice>>> = Vec::new();
        let mut index_of = |path: &Path| match files.iter().position(|file| file.path() == path) {
            Some(index) => Ok(index),
            None => {
                files.push(Reloaded::open(path, "price file", file::parse)?);
                Ok(files.len() - 1)
            }
        };
        let general = paths.general.as_deref().map(&mut index_of).transpose()?;
        let mut by_project = BTreeMap::new();
        for (project, path) in &paths.by_project {
            by_project.insert(project.clone(), index_of(path)?);
        }
        let loaded_list = paths.list.as_deref().map(|path| Reloaded::open(path, "price list", PriceList::parse));
        Ok(Self {
            files,
            general,
            by_project,
            loaded_list: loaded_list.transpose()?,
            bundled_list: PriceList::default(),
        })
    }

    /// Says whether any file has changed.
    pub fn refresh(&mut self) -> bool {
        let mut has_changed = self.loaded_list.as_mut().is_some_and(Reloaded::refresh);
        for file in &mut self.files {
            has_changed |= file.refresh();
        }
        has_changed
    }

    pub fn list(&self) -> &PriceList {
        self.loaded_list.as_ref().map_or(&self.bundled_list, |list| &list.current)
    }

    /// The indexes of the project's own file and of the general one.
    pub fn files_of(&self, tenant: &Tenant) -> [Option<usize>; 2] {
        [tenant.entry_in(&self.by_project).copied(), self.general]
    }
}
