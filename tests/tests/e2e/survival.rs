//! Whatever befalls vprofd or its target, the target is unharmed and no number is wrong.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::process::Command;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use nix::sys::signal::Signal;
use serde_json::Value;
use vprof_tests::fixture::{Fixture, Program};
use vprof_tests::guard::{Scratch, wait_for};
use vprof_tests::load::Pace;
use vprof_tests::page;
use vprof_tests::postgres::Postgres;
use vprof_tests::vprofd::{self, PATIENCE, Running, number};

use crate::expect::{Cause, assert_mean, measured};

const PACE: &[(&str, u32)] = &[("THREADS", 16)];

/// A process's own code as it is in memory, where a probe is a changed byte.
fn code(pid: u32) -> Result<Vec<u8>> {
    let maps = fs::read_to_string(format!("/proc/{pid}/maps"))?;
    let range = maps
        .lines()
        .find(|line| line.contains(" r-xp "))
        .and_then(|line| line.split(' ').next()?.split_once('-'));
    let (start, end) = range.context("no code is mapped")?;
    let (start, end) = (
        u64::from_str_radix(start, 16)?,
        u64::from_str_radix(end, 16)?,
    );
    let mut code = vec![0; usize::try_from(end - start)?];
    File::open(format!("/proc/{pid}/mem"))?.read_exact_at(&mut code, start)?;
    Ok(code)
}

fn accounted_for(report: &Value) -> f64 {
    number(&report["latency"]["count"]) + number(&report["lost"])
}

#[test]
fn kill_9_at_any_moment_leaves_no_probe_and_a_whole_report() -> Result<()> {
    let _alone = vprofd::exclusive()?;
    let mut fixture = Fixture::run("planted.c", "deep", PACE)?;
    let pid = fixture.pid();
    let pristine = code(pid)?;
    // Without the flag, vprofd takes multi links on the kernels that have them.
    for (links, after_ms) in [
        (None, 0),
        (None, 30),
        (Some("--links=single"), 300),
        (None, 1200),
    ] {
        let arguments = Vec::from_iter(["--root=deep", "--budget=off"].into_iter().chain(links));
        let mut profiler = vprofd::attach(pid, &arguments)?;
        assert!(code(pid)? != pristine, "there never was a probe");
        sleep(Duration::from_millis(after_ms));
        profiler.process.signal(Signal::SIGKILL)?;
        profiler.outcome()?;
        wait_for("the probes to go", PATIENCE, || {
            Ok((code(pid)? == pristine).then_some(()))
        })?;
        profiler.report()?;
    }
    fixture.check_alive()
}

#[test]
fn ctrl_z_leaves_no_probe_unattended_and_nohup_is_obeyed() -> Result<()> {
    let _alone = vprofd::exclusive()?;
    let fixture = Fixture::run("planted.c", "shallow", PACE)?;
    let (pid, pristine) = (fixture.pid(), code(fixture.pid())?);
    let mut command = Command::new("nohup");
    command.arg(vprofd::binary()).args([
        "attach",
        "--no-web",
        "--root=shallow",
        "--budget=off",
        &format!("--pid={pid}"),
    ]);
    let mut profiler = Running::attach(&mut command)?;
    profiler.process.signal(Signal::SIGHUP)?;
    profiler.process.signal(Signal::SIGTSTP)?;
    let stat = format!("/proc/{}/stat", profiler.process.pid());
    wait_for("it to stop", PATIENCE, || {
        Ok(fs::read_to_string(&stat)?.contains(") T").then_some(()))
    })?;
    assert!(code(pid)? == pristine, "probes were left");
    profiler.process.signal(Signal::SIGCONT)?;
    measured(&mut profiler, 500)?;
    profiler.stop().map(drop)
}

/// Whether a process of vprofd's is attaching or detaching right now.
fn is_moving_probes(pid: u32) -> Result<bool> {
    let has_child = |task: fs::DirEntry| {
        fs::read(task.path().join("children")).is_ok_and(|list| !list.is_empty())
    };
    Ok(fs::read_dir(format!("/proc/{pid}/task"))?
        .flatten()
        .any(has_child))
}

#[test]
fn no_probe_is_left_when_vprofd_ends_while_it_attaches_or_detaches() -> Result<()> {
    let _alone = vprofd::exclusive()?;
    // With many processes, the kernel takes a while over each change of plan.
    let server = Postgres::start(&[])?;
    let pgbench = server.client().pgbench().script("SELECT 1;", 1);
    let load = pgbench.start(Pace::clients(40).rate(400.0))?;
    let pristine = code(server.pid())?;
    for (end, after_ms) in [
        (Signal::SIGINT, 0),
        (Signal::SIGKILL, 0),
        (Signal::SIGKILL, 150),
        (Signal::SIGKILL, 300),
        (Signal::SIGKILL, 450),
    ] {
        let mut profiler = vprofd::attach(server.pid(), &["--budget=off", "--shuffle-plans=1000"])?;
        sleep(Duration::from_millis(after_ms));
        let began = Instant::now();
        while !is_moving_probes(profiler.process.pid())? {
            assert!(began.elapsed() < PATIENCE, "the plan never changed");
        }
        profiler.process.signal(end)?;
        profiler.outcome()?;
        let limit = if end == Signal::SIGKILL {
            PATIENCE
        } else {
            Duration::ZERO
        };
        wait_for("the probes to go", limit, || {
            Ok((code(server.pid())? == pristine).then_some(()))
        })?;
    }
    load.stop().map(drop)
}

#[test]
fn a_target_that_exits_crashes_or_execs_leaves_a_final_report() -> Result<()> {
    let _alone = vprofd::exclusive()?;
    let program = Program::with_root("planted.c", "shallow", &[])?;
    for end in [Signal::SIGTERM, Signal::SIGKILL, Signal::SIGHUP] {
        let mut fixture = program.start(PACE)?;
        let mut profiler = vprofd::attach(fixture.pid(), &["--root", "shallow"])?;
        measured(&mut profiler, 100)?;
        fixture.process.signal(end)?;
        let report = profiler.finish()?;
        assert_eq!(report["status"], "target-exited", "{end}");
        assert!(number(&report["latency"]["count"]) >= 100.0, "{end}");
        if end == Signal::SIGHUP {
            fixture.check_alive()?;
        }
    }
    Ok(())
}

#[test]
fn a_reused_pid_is_never_probed() -> Result<()> {
    let _alone = vprofd::exclusive()?;
    let program = Program::with_root("planted.c", "shallow", &[])?;
    // In a PID namespace of its own, the script can hand the dead target's PID to a busy twin.
    let script = r#"
        BATCH=1 "$0" >/dev/null & target=$!
        sleep 0.3
        "$1" attach --no-web --pid $target --root shallow "$2" "$3" 2>progress & profiler=$!
        until grep -q 'probes are live' progress; do sleep 0.05; done
        kill -STOP $profiler; kill -KILL $target; wait $target
        echo $((target - 1)) >/proc/sys/kernel/ns_last_pid
        "$0" >/dev/null & [ $! = $target ] || exit 9
        sleep 0.3; kill -CONT $profiler; wait $profiler"#;
    let mut command = Command::new("unshare");
    command.args([
        "--pid",
        "--fork",
        "--mount-proc",
        "--kill-child",
        "sh",
        "-c",
        script,
    ]);
    let report = Running::launch(
        command
            .arg(&program.path)
            .arg(vprofd::binary())
            .current_dir(program.folder()),
    )?
    .finish()?;
    assert_eq!(report["status"], "target-exited");
    assert_eq!(report["overhead"]["hits"], 0);
    assert_eq!(report["latency"]["count"], 0);
    Ok(())
}

#[test]
fn follow_finds_the_restarted_target_and_not_its_twin() -> Result<()> {
    let _alone = vprofd::exclusive()?;
    let program = Program::with_root("planted.c", "shallow", &[])?;
    let _twin = program.start(&[("THREADS", 1)])?;
    let first = program.start(PACE)?;
    let mut profiler = vprofd::attach(first.pid(), &["--root", "shallow", "--follow"])?;
    measured(&mut profiler, 1)?;
    drop(first);
    let second = program.start(PACE)?;
    profiler.until("the new process", |report| {
        report["target"]["pid"] == second.pid() && number(&report["latency"]["count"]) > 0.0
    })?;
    profiler.stop().map(drop)
}

#[test]
fn a_pause_outlasts_a_restart_of_the_target() -> Result<()> {
    let _alone = vprofd::exclusive()?;
    let program = Program::with_root("planted.c", "shallow", &[])?;
    let first = program.start(PACE)?;
    let (mut profiler, page) = page::attach(first.pid(), &["--root", "shallow", "--follow"])?;
    page.steer("pause")?;
    profiler.until("the pause", |report| report["paused"] == true)?;
    drop(first);
    let mut second = program.start(PACE)?;
    let is_second = |report: &Value| report["target"]["pid"] == second.pid();
    let begun = number(&profiler.until("the new process", is_second)?["duration_ns"]);
    let report = profiler.until("a later report", |later| {
        number(&later["duration_ns"]) > begun
    })?;
    assert_eq!(report["paused"], true);
    assert_eq!(report["overhead"]["hits"], 0);
    page.steer("resume")?;
    measured(&mut profiler, 1)?;
    second.check_alive()
}

#[test]
fn a_stalled_daemon_counts_what_its_full_ring_lost() -> Result<()> {
    let _alone = vprofd::exclusive()?;
    let mut fixture = Fixture::run("planted.c", "shallow", &[("THREADS", 32), ("BATCH", 100)])?;
    let mut profiler = vprofd::attach(
        fixture.pid(),
        &[
            "--root",
            "shallow",
            "--budget",
            "off",
            "--ring-bytes",
            "131072",
        ],
    )?;
    profiler.process.signal(Signal::SIGSTOP)?;
    fixture.run_batch(3200)?;
    profiler.process.signal(Signal::SIGCONT)?;
    let report = profiler.stop()?;
    assert!(number(&report["losses"]["ring_full"]) > 0.0);
    assert_eq!(accounted_for(&report), 3200.0);
    assert!(profiler.stdout().contains("ring buffer full"));
    Ok(())
}

#[test]
fn sessions_beyond_the_maps_size_are_counted() -> Result<()> {
    let _alone = vprofd::exclusive()?;
    let mut fixture = Fixture::run("planted.c", "shallow", &[("THREADS", 32), ("BATCH", 100)])?;
    let mut profiler = vprofd::attach(
        fixture.pid(),
        &[
            "--root",
            "shallow",
            "--budget",
            "off",
            "--max-sessions",
            "16",
        ],
    )?;
    fixture.run_batch(3200)?;
    let report = profiler.stop()?;
    assert!(number(&report["losses"]["no_slot"]) > 0.0);
    assert_eq!(accounted_for(&report), 3200.0);
    assert_mean(&report, fixture.truth()?.mean(|each| each.latency_ns));
    Ok(())
}

#[test]
fn thousands_of_short_lived_threads_give_their_slots_back() -> Result<()> {
    let _alone = vprofd::exclusive()?;
    let mut fixture = Fixture::run(
        "planted.c",
        "shallow",
        &[("THREADS", 16), ("BATCH", 250), ("CHURN", 1)],
    )?;
    let mut profiler = vprofd::attach(
        fixture.pid(),
        &[
            "--root",
            "shallow",
            "--budget",
            "off",
            "--max-sessions",
            "64",
        ],
    )?;
    fixture.run_batch(4000)?;
    let report = profiler.stop()?;
    assert_eq!(
        (&report["latency"]["count"], &report["lost"]),
        (&4000.into(), &0.into())
    );
    assert_mean(&report, fixture.truth()?.mean(|each| each.latency_ns));
    Ok(())
}

#[test]
fn two_profilers_share_a_target() -> Result<()> {
    let _alone = vprofd::exclusive()?;
    // On an emulated CPU, waiting for it would outweigh a cause of a few milliseconds.
    let mut fixture = Fixture::run("planted.c", "long_sleeps", PACE)?;
    let arguments = ["--root=long_sleeps"];
    let mut first = vprofd::attach(fixture.pid(), &arguments)?;
    let mut second = vprofd::attach(fixture.pid(), &arguments)?;
    Cause::variance("long_culprit").wait(&fixture, &mut first)?;
    first.stop()?;
    Cause::variance("long_culprit").wait(&fixture, &mut second)?;
    second.stop()?;
    fixture.check_alive()
}

#[test]
fn a_full_disk_is_reported_and_spares_the_last_report() -> Result<()> {
    let _alone = vprofd::exclusive()?;
    let mut fixture = Fixture::run("planted.c", "shallow", PACE)?;
    let disk = Scratch::new("small-disk")?;
    let script = r#"
        mount -t tmpfs -o size=1m none "$PWD" && cd "$PWD" || exit 9
        "$0" attach --no-web --pid "$1" --root shallow --duration 3s --output report.json &
        until [ -e report.json ]; do sleep 0.05; done
        while kill -0 $! 2>/dev/null; do cat /dev/zero >>filler 2>/dev/null; sleep 0.05; done
        "$0" report report.json >/dev/null || exit 8
        ls -A"#;
    let mut command = Command::new("unshare");
    command
        .args(["--mount", "bash", "-c", script])
        .arg(vprofd::binary())
        .arg(fixture.pid().to_string());
    let outcome = vprofd::Outcome::of(command.current_dir(disk.path()))?;
    assert!(outcome.stderr.contains("No space left"), "{outcome:#?}");
    let printed = outcome.success()?;
    assert!(
        printed.contains("culprit"),
        "the answer still reaches stdout: {printed}"
    );
    assert!(!printed.contains(".vprofd-"), "a draft was left: {printed}");
    fixture.check_alive()
}
