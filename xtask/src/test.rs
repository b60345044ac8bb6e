//! Everything that CI checks.

use std::process::Command;

use anyhow::Result;
use nix::unistd::geteuid;

use crate::shell::{self, cargo, step};
use crate::{lint, setup, web};

/// Which tests to run.
#[derive(clap::Args)]
pub struct Options {
    /// Run only the Rust tests whose names contain one of these, and no linter
    filters: Vec<String>,
}

/// Installs what is missing, lints, and runs the tests.
pub fn run(options: &Options) -> Result<()> {
    step("set-up", setup::for_tests)?;
    let everything = options.filters.is_empty();
    if everything {
        lint::run()?;
    }
    // Always the whole workspace: a choice of packages changes features, and so rebuilds.
    step("build", || {
        shell::run(cargo().args(["build", "--workspace", "--all-targets", "--locked"]))
    })?;
    if everything {
        step("the page's tests", || web::script("test"))?;
    }
    step("tests", || {
        // One at a time, because end-to-end tests measure time.
        shell::run(
            cargo_test()
                .args(["--", "--test-threads=1"])
                .args(&options.filters),
        )
    })
}

/// Builds as the user, and runs each test binary as root.
fn cargo_test() -> Command {
    let mut command = cargo();
    command.args(["test", "--workspace", "--locked", "--no-fail-fast"]);
    command.env("VPROFD", shell::target_dir().join("debug/vprofd"));
    if !geteuid().is_root() {
        command.env(
            "CARGO_TARGET_X86_64_UNKNOWN_LINUX_GNU_RUNNER",
            "sudo --preserve-env --preserve-env=PATH",
        );
    }
    command
}
