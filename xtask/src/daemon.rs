//! Gets a task what it needs to set probes: a built vprofd, and root.

use std::env;
use std::ffi::OsString;
use std::os::unix::process::CommandExt;

use anyhow::{Context, Result};
use nix::unistd::geteuid;

use crate::setup;
use crate::shell::{self, as_root, cargo, step};

/// How to compile vprofd.
#[derive(Clone, Copy)]
pub enum Build {
    Quick,
    Release,
}

/// Returns only as root, with `VPROFD` naming the binary. Otherwise it builds vprofd as the user,
/// unless `VPROFD` is set, and starts this task again as root.
pub fn build_and_become_root(build: Build) -> Result<()> {
    let binary = match env::var_os("VPROFD") {
        Some(_) if geteuid().is_root() => return Ok(()),
        Some(binary) => binary,
        None => {
            let (profile, folder) = match build {
                Build::Quick => ("dev", "debug"),
                Build::Release => ("release", "release"),
            };
            setup::packages(setup::BUILD)?;
            step("build vprofd", || {
                let package = ["--package=vprof-daemon", "--locked"];
                shell::run(cargo().args(["build", "--profile", profile]).args(package))
            })?;
            shell::target_dir().join(folder).join("vprofd").into()
        }
    };
    let mut variable = OsString::from("VPROFD=");
    variable.push(binary);
    let error = as_root("env")
        .arg(variable)
        .arg(env::current_exe()?)
        .args(env::args_os().skip(1))
        .exec();
    Err(error).context("probes need root, and sudo cannot be started; run this as root")
}
