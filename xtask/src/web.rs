//! Builds and checks the page that vprofd embeds.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Result, ensure};

use crate::setup;
use crate::shell::{self, succeeds};

/// Builds the page into `vprof-daemon/assets`.
pub fn run() -> Result<()> {
    install()?;
    script("build")
}

/// Installs Node.js and the page's locked dependencies, unless they are up to date.
pub fn install() -> Result<()> {
    if !succeeds(Command::new("npm").arg("--version")) {
        setup::packages(&["nodejs", "npm"])?;
    }
    let modified = |path| fs::metadata(path).and_then(|file| file.modified()).ok();
    if modified("web/node_modules/.package-lock.json") < modified("web/package-lock.json") {
        shell::run(npm().args(["ci", "--no-audit", "--no-fund"]))?;
    }
    Ok(())
}

/// Builds the page, and fails if that changed what was there.
pub fn check_fresh() -> Result<()> {
    let before = assets()?;
    run()?;
    ensure!(
        assets()? == before,
        "the page in vprof-daemon/assets was older than its source; it is now rebuilt, so commit it"
    );
    Ok(())
}

/// Runs a script of `web/package.json`.
pub fn script(name: &str) -> Result<()> {
    shell::run(npm().args(["run", "--silent", name]))
}

fn npm() -> Command {
    let mut command = shell::tool("npm");
    command.current_dir("web");
    command
}

fn assets() -> Result<Vec<(Vec<u8>, PathBuf)>> {
    shell::files(&["vprof-daemon/assets"])?
        .into_iter()
        .map(|path| Ok((fs::read(&path)?, path)))
        .collect()
}
