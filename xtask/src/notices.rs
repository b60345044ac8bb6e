//! The licences of everything in the `vprofd` binary.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::Result;
use serde::Deserialize;
use vprof_tests::guard::output;

use crate::shell::cargo;

const OWN: [&str; 4] = [
    "LICENSE",
    "LICENSE-MIT",
    "LICENSE-GPL-2.0",
    "vprof-daemon/assets/page-licences.txt",
];

#[derive(Deserialize)]
struct Metadata {
    packages: Vec<Crate>,
}

#[derive(Deserialize)]
struct Crate {
    name: String,
    version: String,
    license: Option<String>,
    /// None for the project's own crates.
    source: Option<String>,
    manifest_path: PathBuf,
}

/// One text: the project's licences, the page's libraries', and each linked crate's.
pub fn collect() -> Result<String> {
    let mut notices = String::new();
    for path in OWN {
        notices += &(fs::read_to_string(path)? + "\n");
    }
    let mut users: BTreeMap<String, Vec<String>> = BTreeMap::new();
    notices += "The program includes these crates.\n\n";
    for linked in linked_crates()? {
        let licence = linked.license.as_deref().unwrap_or("see below");
        notices += &format!("{} {}: {licence}\n", linked.name, linked.version);
        for text in licence_texts(&linked.manifest_path.with_file_name(""))? {
            users.entry(text).or_default().push(linked.name.clone());
        }
    }
    for (text, names) in users {
        notices += &format!("\n== {} ==\n\n{text}\n", names.join(", "));
    }
    Ok(notices)
}

fn linked_crates() -> Result<Vec<Crate>> {
    let tree = output(
        cargo()
            .args(["tree", "--locked", "--package=vprof-daemon"])
            .args(["--edges=normal,no-proc-macro", "--prefix=none"]),
    )?;
    let linked: BTreeSet<(&str, &str)> = (tree.lines())
        .filter_map(|line| line.trim_end_matches(" (*)").split_once(" v"))
        .collect();
    let metadata = output(
        cargo()
            .args(["metadata", "--locked", "--format-version=1"])
            .arg("--filter-platform=x86_64-unknown-linux-gnu"),
    )?;
    let mut crates = serde_json::from_str::<Metadata>(&metadata)?.packages;
    crates.retain(|c| c.source.is_some() && linked.contains(&(&c.name, &c.version)));
    Ok(crates)
}

fn licence_texts(folder: &Path) -> Result<Vec<String>> {
    let mut texts = Vec::new();
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        let name = entry.file_name().to_string_lossy().to_uppercase();
        let is_notice = ["LICEN", "COPY", "NOTICE"].map(|start| name.starts_with(start));
        if is_notice.contains(&true) && entry.path().is_file() {
            let bytes = fs::read(entry.path())?;
            texts.push(String::from_utf8_lossy(&bytes).trim().to_owned());
        }
    }
    Ok(texts)
}
