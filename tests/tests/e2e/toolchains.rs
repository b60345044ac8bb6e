//! The same cause is found whatever compiled and linked the target.

use std::process::Command;

use anyhow::Result;
use nix::sys::signal::Signal;
use serde_json::json;
use vprof_tests::fixture::{Fixture, Program};
use vprof_tests::guard::{Scratch, output};
use vprof_tests::{vprofd, workspace};

use crate::expect::{Cause, best, measured};

/// Builds a program with `command`, and finds `cause` straight under `root`.
fn find(command: &str, root: &str, cause: &'static str) -> Result<()> {
    let _alone = vprofd::exclusive()?;
    let folder = Scratch::new("toolchain")?;
    let program = folder.path().join("shop");
    let words: Vec<&str> = command.split(' ').collect();
    let mut compiler = Command::new(words[0]);
    compiler.current_dir(workspace().join("tests/fixtures"));
    output(compiler.args(&words[1..]).arg("-o").arg(&program))?;
    let mut fixture = Fixture::start(&mut Command::new(program), &[("THREADS", 16)])?;
    let report = Cause::variance(cause).find(&mut fixture, &["--root", root])?;
    assert_eq!(best(&report)["paths"][0]["calls"], json!([root, cause]));
    Ok(())
}

fn find_in_c(compiler: &str) -> Result<()> {
    find(
        &format!("{compiler} -O2 -pthread -DROOT=serve sources.c"),
        "serve",
        "culprit",
    )
}

#[test]
fn clang() -> Result<()> {
    find_in_c("clang")
}

#[test]
fn linked_statically() -> Result<()> {
    find_in_c("gcc -static")
}

#[test]
fn optimised_at_link_time_and_without_a_plt() -> Result<()> {
    find_in_c("gcc -flto -fno-plt")
}

#[test]
fn a_virtual_method_of_a_cpp_template() -> Result<()> {
    find(
        "g++ -O2 -pthread -DROOT=insert -xc++ sources.c",
        "insert",
        "store::Log<long>::write",
    )
}

#[test]
fn rust() -> Result<()> {
    find(
        "rustc -O --edition=2024 shop.rs",
        "shop::serve",
        "shop::culprit",
    )
}

#[test]
fn a_library_that_is_loaded_after_the_attach() -> Result<()> {
    let _alone = vprofd::exclusive()?;
    let plugin = Program::compile("plugin.c", "plugin.so", &["-shared", "-fPIC"])?;
    let host = Program::with_root("sources.c", "host", &[])?;
    let mut fixture = Fixture::start(
        Command::new(&host.path).env("PLUGIN", &plugin.path),
        &[("THREADS", 16)],
    )?;
    let mut profiler = vprofd::attach(fixture.pid(), &["--root", "host"])?;
    measured(&mut profiler, 100)?;
    fixture.process.signal(Signal::SIGUSR2)?;
    let path = json!(["host", "extension", "slow_step"]);
    profiler.until("a cause in the library", |report| {
        best(report)["paths"][0]["calls"] == path
    })?;
    profiler.stop()?;
    fixture.check_alive()
}
