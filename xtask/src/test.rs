//! Everything that CI checks.

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use nix::unistd::geteuid;

use crate::daemon::Build;
use crate::shell::{self, cargo, step};
use crate::{install_check, lint, setup, web};

const MOST_RETRIES: usize = 4;

/// Which tests to run.
#[derive(clap::Args)]
pub struct Options {
    /// Run only the Rust tests whose names contain one of these, and no linter
    filters: Vec<String>,
}

/// Installs what is missing, lints, and runs the tests.
pub fn run(options: &Options) -> Result<()> {
    let everything = options.filters.is_empty();
    setup::packages(setup::BUILD)?;
    // Installing mostly waits for the network and the disk, so the build goes on beside it.
    std::thread::scope(|scope| {
        // Always the whole workspace: a choice of packages changes features, and so rebuilds.
        let arguments = ["build", "--workspace", "--all-targets", "--locked"];
        let build = scope.spawn(move || step("build", || shell::run(cargo().args(arguments))));
        step("set-up", setup::for_tests)?;
        if everything {
            lint::run()?;
            step("the page's tests", || web::script("test"))?;
        }
        build
            .join()
            .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })?;
    step("tests", || run_tests(&options.filters))?;
    if everything {
        install_check::run(Build::Quick)?;
    }
    Ok(())
}

/// End-to-end tests measure time, so a busy spell of the machine can fail one for a true reason.
/// Up to [`MOST_RETRIES`] of them get one more try, which is said; any other failure is final.
fn run_tests(filters: &[String]) -> Result<()> {
    let mut command = cargo_test();
    command.args(["--", "--test-threads=1"]).args(filters);
    let mut tests = command.stdout(Stdio::piped()).spawn()?;
    let mut failed = Vec::new();
    // A test program that crashes names no failure, and prints no result.
    let mut unfinished = 0;
    for line in BufReader::new(tests.stdout.take().context("cargo has no stdout")?).split(b'\n') {
        let line = String::from_utf8_lossy(&line?).into_owned();
        println!("{line}");
        unfinished +=
            i32::from(line.starts_with("running ")) - i32::from(line.starts_with("test result: "));
        failed.extend(
            line.strip_prefix("test ")
                .and_then(|rest| rest.strip_suffix(" ... FAILED"))
                .map(String::from),
        );
    }
    if tests.wait()?.success() {
        return Ok(());
    }
    ensure!(unfinished == 0, "a test program crashed");
    let is_end_to_end = |name: &String| {
        let module = name.split("::").next().unwrap_or_default();
        let path = Path::new("tests/tests/e2e").join(module);
        path.is_dir() || path.with_extension("rs").is_file()
    };
    ensure!(
        (1..=MOST_RETRIES).contains(&failed.len()) && failed.iter().all(is_end_to_end),
        "tests failed: {}",
        failed.join(", ")
    );
    eprintln!(
        "Trying once more, in case the machine was busy: {}",
        failed.join(", ")
    );
    shell::run(
        cargo_test()
            .args(["--", "--test-threads=1", "--exact"])
            .args(&failed),
    )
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
