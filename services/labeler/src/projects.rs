//! The content policy and the catalog of each project.

use std::collections::BTreeMap;
use std::path::Path;

use spanloom_catalog::{Catalog, WatchedCatalog};
use spanloom_model::Tenant;

use crate::LabelerSettings;
use crate::policy::Policy;

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct SetupError(pub(crate) String);

pub(crate) struct Projects {
    policy: Policy,
    catalog: WatchedCatalog,
    /// By `project` or `organization/project`.
    policies: BTreeMap<String, Policy>,
    catalogs: BTreeMap<String, WatchedCatalog>,
}

impl Projects {
    pub fn new(settings: &LabelerSettings) -> Result<Self, SetupError> {
        let open = |path: Option<&Path>| WatchedCatalog::open(path).map_err(|error| SetupError(error.to_string()));
        let (mut policies, mut catalogs) = (BTreeMap::new(), BTreeMap::new());
        for (name, project) in &settings.projects {
            if let Some(content) = &project.content {
                policies.insert(name.clone(), Policy::new(content)?);
            }
            if let Some(path) = &project.entities {
                catalogs.insert(name.clone(), open(Some(path))?);
            }
        }
        Ok(Self {
            policy: Policy::new(&settings.content)?,
            catalog: open(settings.entities.as_deref())?,
            policies,
            catalogs,
        })
    }

    pub fn policy(&self, tenant: &Tenant) -> &Policy {
        find(&self.policies, tenant).unwrap_or(&self.policy)
    }

    pub fn catalog(&self, tenant: &Tenant) -> &Catalog {
        find(&self.catalogs, tenant).unwrap_or(&self.catalog).current()
    }

    pub fn all_allow_copies(&self) -> bool {
        self.policies.values().chain([&self.policy]).all(Policy::allows_copies)
    }

    pub fn refresh(&mut self) {
        self.catalogs.values_mut().chain([&mut self.catalog]).for_each(WatchedCatalog::refresh);
    }
}

fn find<'a, T>(by_name: &'a BTreeMap<String, T>, tenant: &Tenant) -> Option<&'a T> {
    if by_name.is_empty() {
        return None;
    }
    by_name.get(&format!("{}/{}", tenant.organization, tenant.project)).or_else(|| by_name.get(&tenant.project))
}
