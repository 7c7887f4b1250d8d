//! A catalog that follows its file.

use std::path::Path;

use spanloom_config::watch::{FileKind, WatchedFile};

use crate::{Catalog, CatalogError};

static CATALOG_FILE: FileKind = FileKind {
    noun: "catalog",
    reloads_metric: "spanloom_catalog_reloads_total",
    broken_metric: "spanloom_broken_catalogs",
};

pub struct WatchedCatalog {
    catalog: Catalog,
    file: Option<WatchedFile>,
}

impl WatchedCatalog {
    /// With no path, the templates apply.
    pub fn open(path: Option<&Path>) -> Result<Self, CatalogError> {
        let Some(path) = path else { return Ok(Self { catalog: Catalog::templates(), file: None }) };
        let file = WatchedFile::open(&CATALOG_FILE, path);
        spanloom_dialects::regexes::announce_metric();
        Ok(Self { catalog: Catalog::from_file(path, file.content())?, file: Some(file) })
    }

    pub fn current(&self) -> &Catalog {
        &self.catalog
    }

    /// Takes up a changed file, or keeps the last good catalog if it is broken. Cheap enough to call for every batch.
    pub fn refresh(&mut self) {
        if let Some(file) = &mut self.file
            && file.has_changed()
        {
            let loaded = Catalog::from_file(file.path(), file.content());
            file.report(loaded.map(|catalog| self.catalog = catalog));
        }
    }
}
