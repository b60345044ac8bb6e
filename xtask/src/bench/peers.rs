//! bpftrace and DTrace, doing vprofd's work: each thread's time in each function, summed for
//! each transaction.

use std::fmt::Write;
use std::fs::{self, File};
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Result, ensure};
use nix::sys::signal::Signal;
use vprof_tests::guard::{Process, Scratch, wait_for};

use super::functions::Function;
use crate::database::{Database, Kind};
use crate::shell::succeeds;

/// A tracer prints nothing of its script's until every probe is attached.
const LIVE: &str = "probes fire";
/// bpftrace takes a tenth of a second to remove each probe.
const PATIENCE: Duration = Duration::from_secs(180);

/// Whether `dtrace` is DTrace. On Debian it is more often SystemTap's header generator.
pub fn dtrace_works() -> bool {
    succeeds(Command::new("dtrace").args(["-q", "-n", "BEGIN { exit(0); }"]))
}

/// A running tracer.
pub struct Peer {
    process: Process,
    folder: Scratch,
}

impl Peer {
    /// Attaches bpftrace, and returns once its probes fire.
    pub fn bpftrace(database: &Database, functions: &[Function]) -> Result<Self> {
        let file = database.executable()?;
        let file = file.display();
        let (mut script, mut sums) = (String::new(), String::new());
        for (index, Function { symbol, .. }) in functions.iter().enumerate() {
            writeln!(
                script,
                "uprobe:{file}:{symbol} {{ @start[tid, {index}] = nsecs; }}\n\
                 uretprobe:{file}:{symbol} {{ $start = @start[tid, {index}]; \
                 if ($start) {{ @time[tid, {index}] += nsecs - $start; }} }}"
            )?;
            writeln!(
                sums,
                "@total[{index}] = sum(@time[tid, {index}]); @time[tid, {index}] = 0;"
            )?;
        }
        let (end, condition) = transaction_end(database.kind());
        writeln!(script, "uprobe:{file}:{end} /{condition}/ {{\n{sums}}}")?;
        writeln!(
            script,
            "interval:ms:100 /!@said/ {{ @said = 1; printf(\"{LIVE}\\n\"); }}"
        )?;
        let mut command = Command::new("bpftrace");
        command
            .args(["-B", "none"])
            .env("BPFTRACE_MAP_KEYS_MAX", "65536")
            .env("BPFTRACE_NO_CPP_DEMANGLE", "1");
        Self::start(&mut command, &script)
    }

    /// Attaches DTrace to each of the server's processes, and returns once its probes fire.
    pub fn dtrace(database: &Database, functions: &[Function]) -> Result<Self> {
        let processes = database.processes()?;
        let probes = |symbol: &str, place: &str| {
            let probe = |pid| format!("pid{pid}:a.out:{symbol}:{place}");
            processes.iter().map(probe).collect::<Vec<_>>().join(",")
        };
        let (mut script, mut sums) = (String::new(), String::new());
        for (index, Function { symbol, .. }) in functions.iter().enumerate() {
            writeln!(
                script,
                "{} {{ self->start{index} = timestamp; }}\n\
                 {} /self->start{index}/ {{ self->time{index} += timestamp - self->start{index}; }}",
                probes(symbol, "entry"),
                probes(symbol, "return"),
            )?;
            writeln!(
                sums,
                "@total[{index}] = sum(self->time{index}); self->time{index} = 0;"
            )?;
        }
        let (end, condition) = transaction_end(database.kind());
        writeln!(
            script,
            "{} /{condition}/ {{\n{sums}}}",
            probes(end, "entry")
        )?;
        writeln!(script, "BEGIN {{ printf(\"{LIVE}\\n\"); }}")?;
        Self::start(Command::new("dtrace").args(["-q", "-s"]), &script)
    }

    fn start(command: &mut Command, script: &str) -> Result<Self> {
        let folder = Scratch::new("tracer")?;
        fs::write(folder.path().join("script"), script)?;
        let output = File::create(folder.path().join("output"))?;
        command
            .arg(folder.path().join("script"))
            .stdin(Stdio::null())
            .stdout(output.try_clone()?)
            .stderr(output);
        let process = Process::spawn_stopped_by(command, Signal::SIGINT)?;
        let mut peer = Self { process, folder };
        wait_for("the tracer to attach", PATIENCE, || {
            let running = peer.process.exit_status()?.is_none();
            let output = peer.output()?;
            ensure!(running, "the tracer failed:\n{output}");
            Ok(output.contains(LIVE).then_some(()))
        })?;
        Ok(peer)
    }

    /// Its process id.
    pub fn pid(&self) -> u32 {
        self.process.pid()
    }

    /// Returns once its last probe is gone.
    pub fn stop(mut self) -> Result<()> {
        self.process.signal(Signal::SIGINT)?;
        let status = self.process.wait(PATIENCE)?;
        ensure!(status.success(), "the tracer failed:\n{}", self.output()?);
        Ok(())
    }

    fn output(&self) -> Result<String> {
        Ok(fs::read_to_string(self.folder.path().join("output"))?)
    }
}

/// The cheapest probe that marks the end of a transaction in this workload, and its condition.
fn transaction_end(kind: Kind) -> (&'static str, &'static str) {
    match kind {
        Kind::Postgres => ("pgstat_report_xact_timestamp", "arg0 == 0"),
        Kind::Mariadb => ("_Z12trans_commitP3THD", "1"),
    }
}
