//! Each mistake gets one line that says what to do, and the right exit status.

use std::net::TcpListener;
use std::process::Command;

use anyhow::Result;
use vprof_tests::fixture::{Fixture, Program};
use vprof_tests::guard::{Process, Scratch};
use vprof_tests::vprofd::{self, Outcome, list};
use vprof_tests::workspace;

fn refusal(pid: u32, arguments: &[&str]) -> Result<String> {
    vprofd::run(
        [
            &[
                "attach",
                "--no-web",
                "--duration",
                "5s",
                "--pid",
                &pid.to_string(),
            ],
            arguments,
        ]
        .concat(),
    )?
    .failure()
}

#[track_caller]
fn assert_says(line: &str, words: &[&str]) {
    assert!(
        words.iter().all(|word| line.contains(word)),
        "{line:?} lacks one of {words:?}"
    );
}

#[test]
fn without_root() -> Result<()> {
    let _alone = vprofd::exclusive()?;
    let fixture = Fixture::run("planted.c", "shallow", &[])?;
    // The checkout may be closed to other users.
    let folder = Scratch::new("unprivileged")?;
    let copy = folder.path().join("vprofd");
    std::fs::copy(vprofd::binary(), &copy)?;
    let as_nobody = |arguments: &[&str]| {
        Outcome::of(
            Command::new("setpriv")
                .args(["--reuid=65534", "--regid=65534", "--clear-groups"])
                .arg(&copy)
                .args(arguments),
        )
    };
    let pid = fixture.pid().to_string();
    assert_says(
        &as_nobody(&["attach", "--no-web", "--pid", &pid, "--root", "shallow"])?.failure()?,
        &["root", "sudo"],
    );
    let doctor = as_nobody(&["doctor"])?;
    assert_says(&doctor.stdout, &["FAIL  privileges", "sudo"]);
    doctor.failure().map(drop)
}

#[test]
fn no_such_process() -> Result<()> {
    let _alone = vprofd::exclusive()?;
    // Above the kernel's largest PID.
    assert_says(&refusal(4_194_305, &[])?, &["no such process", "4194305"]);
    let unreaped = Process::spawn(&mut Command::new("true"))?;
    vprof_tests::guard::wait_for("a zombie", vprofd::PATIENCE, || {
        Ok(
            std::fs::read_to_string(format!("/proc/{}/stat", unreaped.pid()))?
                .contains(") Z")
                .then_some(()),
        )
    })?;
    assert_says(&refusal(unreaped.pid(), &[])?, &["zombie"]);
    Ok(())
}

#[test]
fn no_root_function_or_a_misspelt_one() -> Result<()> {
    let _alone = vprofd::exclusive()?;
    let fixture = Fixture::run("planted.c", "shallow", &[])?;
    assert_says(&refusal(fixture.pid(), &[])?, &["--root"]);
    assert_says(
        &refusal(fixture.pid(), &["--root", "shalow"])?,
        &["shalow", "shallow"],
    );
    assert_says(
        &refusal(fixture.pid(), &["--root", "shallow", "--watch", "culpirt"])?,
        &["culpirt", "culprit"],
    );
    Ok(())
}

#[test]
fn an_inlined_root() -> Result<()> {
    let _alone = vprofd::exclusive()?;
    let program = Program::with_root("planted.c", "inlining", &["-g"])?;
    let fixture = program.start(&[])?;
    assert_says(
        &refusal(fixture.pid(), &["--root", "melted"])?,
        &["inlined", "inlining"],
    );
    Ok(())
}

#[test]
fn a_port_in_use() -> Result<()> {
    let _alone = vprofd::exclusive()?;
    let fixture = Fixture::run("planted.c", "shallow", &[])?;
    let taken = TcpListener::bind("127.0.0.1:0")?;
    let (address, pid) = (taken.local_addr()?.to_string(), fixture.pid().to_string());
    let line = vprofd::run([
        "attach", "--pid", &pid, "--root", "shallow", "--listen", &address,
    ])?
    .failure()?;
    assert_says(&line, &[&address, "--listen"]);
    Ok(())
}

#[test]
fn an_idle_target_gets_no_guess() -> Result<()> {
    let _alone = vprofd::exclusive()?;
    let fixture = Fixture::run("planted.c", "shallow", &[("BATCH", 1)])?;
    let mut profiler = vprofd::attach(fixture.pid(), &["--root", "shallow"])?;
    profiler.wait_for_line("waiting for transactions")?;
    let report = profiler.stop()?;
    assert_eq!(report["status"], "stopped");
    assert_eq!(report["latency"]["count"], 0);
    assert!(list(&report["findings"]).is_empty());
    Ok(())
}

#[test]
fn code_remapped_to_anonymous_memory() -> Result<()> {
    let _alone = vprofd::exclusive()?;
    let program = Program::with_root("planted.c", "shallow", &["remap_text.c"])?;
    let fixture = program.start(&[])?;
    assert_says(
        &refusal(fixture.pid(), &["--root", "shallow"])?,
        &["huge pages", "restart"],
    );
    Ok(())
}

#[test]
fn an_output_that_cannot_be_written_fails_at_once() -> Result<()> {
    let _alone = vprofd::exclusive()?;
    let fixture = Fixture::run("planted.c", "shallow", &[])?;
    let folder = Scratch::new("output")?;
    let path = format!("{}/missing/report.json", folder.path().display());
    let outcome = vprofd::run([
        "attach",
        "--no-web",
        "--pid",
        &fixture.pid().to_string(),
        "--root",
        "shallow",
        "--output",
        &path,
    ])?;
    assert_says(&outcome.failure()?, &[&path]);
    Ok(())
}

#[test]
fn a_wrong_call_exits_with_2() -> Result<()> {
    for call in [
        "",
        "frobnicate",
        "report",
        "report a --format pdf",
        "compare a",
        "compare a b --margin wide",
        "attach --pid x",
        "attach --pid 4194305 --budget lots",
        "attach --pid 4194305 --top-k 0",
        "attach --pid 4194305 --duration soon",
    ] {
        let outcome = vprofd::run(call.split_whitespace())?;
        assert_eq!(outcome.status.code(), Some(2), "{call}: {outcome:?}");
        assert!(
            outcome.stdout.is_empty() && !outcome.stderr.is_empty(),
            "{call}: {outcome:?}"
        );
    }
    Ok(())
}

#[test]
fn a_files_name_cannot_steer_the_terminal() -> Result<()> {
    assert_says(
        &vprofd::run(["report", "\x1b[2J\n.json"])?.failure()?,
        &[r"\u{1b}[2J\n.json"],
    );
    Ok(())
}

#[test]
fn a_reader_that_has_left_is_no_failure() -> Result<()> {
    let (reader, writer) = std::io::pipe()?;
    drop(reader);
    let sample = workspace().join("vprof-daemon/src/report/samples/required-fields.json");
    let outcome = vprofd::command()
        .arg("report")
        .arg(sample)
        .stdout(writer)
        .output()?;
    assert!(
        outcome.status.success() && outcome.stderr.is_empty(),
        "{outcome:?}"
    );
    Ok(())
}
