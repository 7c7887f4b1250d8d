//! The source paths that the manual names.
#![cfg(test)]

use std::fs;
use std::path::Path;

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

/// The texts in backticks that have a slash, or end like a source file.
fn paths(line: &str) -> impl Iterator<Item = &str> {
    let quoted = line.split('`').skip(1).step_by(2);
    quoted.filter(|text| text.contains('/') || text.ends_with(".rs"))
}

/// A path starts at the repository's root, or in the folder that its section's heading names.
#[test]
fn every_path_on_the_architecture_page_exists() {
    let root = Path::new(ROOT);
    let page = fs::read_to_string(root.join("docs/architecture.md")).unwrap();
    let mut folder = "";
    let mut checked = 0;
    for line in page.lines() {
        if line.starts_with('#') {
            folder = paths(line).next().unwrap_or_default();
        }
        for path in paths(line) {
            assert!(root.join(path).exists() || root.join(folder).join(path).exists(), "{path} in: {line}");
            checked += 1;
        }
    }
    assert!(checked > 50, "only {checked} paths were found");
}

#[test]
fn the_table_of_folders_has_every_crate() {
    let root = Path::new(ROOT);
    let page = fs::read_to_string(root.join("docs/development.md")).unwrap();
    for entry in fs::read_dir(root.join("crates")).unwrap() {
        let folder = format!("`crates/{}`", entry.unwrap().file_name().display());
        assert!(page.contains(&folder), "{folder} is not in docs/development.md");
    }
}
