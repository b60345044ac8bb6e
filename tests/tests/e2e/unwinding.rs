//! Targets that a return probe would kill survive, and their numbers stay right.

use anyhow::Result;
use vprof_tests::fixture::{Fixture, Program};
use vprof_tests::vprofd;

use crate::expect::{Cause, assert_mean, during, measured};

fn finds_the_culprit(root: &str) -> Result<()> {
    let _alone = vprofd::exclusive()?;
    let mut fixture = Fixture::run("unwinding.cc", root, &[("THREADS", 16)])?;
    let report = Cause::variance("culprit").find(&mut fixture, &["--root", root])?;
    assert_mean(
        &report,
        during(&report, &fixture)?.mean(|each| each.latency_ns),
    );
    assert_eq!(report["lost"], 0);
    Ok(())
}

#[test]
fn exceptions_cross_probed_frames() -> Result<()> {
    finds_the_culprit("throwing")
}

#[test]
fn longjmp_crosses_probed_frames() -> Result<()> {
    finds_the_culprit("jumping")
}

#[test]
fn an_exception_that_leaves_the_root_adds_no_time_to_it() -> Result<()> {
    let _alone = vprofd::exclusive()?;
    let mut fixture = Fixture::run("unwinding.cc", "throwing_root", &[("THREADS", 16)])?;
    let mut profiler = vprofd::attach(fixture.pid(), &["--root", "engine::execute"])?;
    measured(&mut profiler, 1000)?;
    let report = profiler.stop()?;
    assert_mean(
        &report,
        during(&report, &fixture)?.mean(|each| each.first_ns),
    );
    fixture.check_alive()
}

#[test]
fn stacks_switch_under_probed_frames() -> Result<()> {
    let _alone = vprofd::exclusive()?;
    let mut fixture = Fixture::run("unwinding.cc", "switching", &[("THREADS", 16)])?;
    for arguments in [
        &["--root", "switching"][..],
        &[
            "--root",
            "switching",
            "--watch",
            "resumable",
            "--watch",
            "yield",
        ],
        &["--root", "resumable"],
    ] {
        let mut profiler = vprofd::attach(fixture.pid(), arguments)?;
        measured(&mut profiler, 1000)?;
        fixture.check_alive()?;
        profiler.stop()?;
    }
    fixture.check_alive()
}

#[test]
fn a_seccomp_filter_is_never_tripped() -> Result<()> {
    let _alone = vprofd::exclusive()?;
    let program = Program::with_root("planted.c", "tail", &["seccomp.c"])?;
    let mut fixture = program.start(&[("THREADS", 16)])?;
    Cause::variance("culprit")
        .find(&mut fixture, &["--root", "tail"])
        .map(drop)
}
