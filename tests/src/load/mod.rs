//! pgbench and sysbench, run the same way and with the same results.

mod pgbench;
mod summary;
mod sysbench;

use std::fs::{self, File};
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use nix::sys::signal::Signal;

pub use pgbench::Pgbench;
pub use summary::{Latency, Sample, Summary, unix_micros};
pub use sysbench::Sysbench;

use crate::guard::{Process, Scratch};

/// How long a load runs when nothing else ends it.
const LONGEST: Duration = Duration::from_secs(3600);

/// The path of a file in `tests/workloads`.
pub fn workload(name: &str) -> PathBuf {
    crate::workspace().join("tests/workloads").join(name)
}

/// What ends a load.
#[derive(Clone, Copy, Debug)]
enum Limit {
    Time(Duration),
    TransactionsEach(u64),
}

/// How hard and how long to run.
#[derive(Clone, Copy, Debug)]
pub struct Pace {
    clients: u32,
    rate: Option<f64>,
    skip_after: Option<Duration>,
    limit: Limit,
}

impl Pace {
    /// This many connections, flat out, until [`Load::stop`] or for an hour.
    pub fn clients(clients: u32) -> Self {
        Self {
            clients,
            rate: None,
            skip_after: None,
            limit: Limit::Time(LONGEST),
        }
    }

    /// Poisson arrivals, this many a second over all connections.
    pub fn rate(self, per_second: f64) -> Self {
        let rate = Some(per_second);
        Self { rate, ..self }
    }

    /// At a fixed rate, skips a transaction that would start this late, so that no backlog grows.
    pub fn skip_after(self, lateness: Duration) -> Self {
        let skip_after = Some(lateness);
        Self { skip_after, ..self }
    }

    /// Ends after this long.
    pub fn seconds(self, seconds: u64) -> Self {
        let limit = Limit::Time(Duration::from_secs(seconds));
        Self { limit, ..self }
    }

    /// Ends after this many transactions for each connection.
    pub fn transactions_each(self, count: u64) -> Self {
        let limit = Limit::TransactionsEach(count);
        Self { limit, ..self }
    }
}

#[derive(Clone, Copy)]
enum Tool {
    Pgbench,
    Sysbench,
}

/// A running load. Dropping it kills the load.
pub struct Load {
    process: Process,
    /// Holds `output`, and `log.*` with a line a transaction.
    folder: Scratch,
    tool: Tool,
    limit: Limit,
}

impl Load {
    fn start(command: &mut Command, folder: Scratch, tool: Tool, pace: Pace) -> Result<Self> {
        let output = File::create(folder.path().join("output"))?;
        command
            .stdin(Stdio::null())
            .stdout(output.try_clone()?)
            .stderr(output);
        Ok(Self {
            process: Process::spawn(command)?,
            folder,
            tool,
            limit: pace.limit,
        })
    }

    /// The tool's process id.
    pub fn pid(&self) -> u32 {
        self.process.pid()
    }

    /// Whether it is still running.
    pub fn is_running(&mut self) -> Result<bool> {
        Ok(self.process.exit_status()?.is_none())
    }

    /// Holds the load still while `work` runs.
    pub fn without<T>(&mut self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        self.process.signal(Signal::SIGSTOP)?;
        let outcome = work();
        self.process.signal(Signal::SIGCONT)?;
        outcome
    }

    /// Lets each connection finish its transaction, then ends the load.
    /// A load with a count of transactions runs to that count.
    pub fn stop(mut self) -> Result<Summary> {
        match (self.tool, self.limit) {
            (_, Limit::TransactionsEach(_)) => {}
            // This is how pgbench itself learns that its time is up.
            (Tool::Pgbench, _) => self.process.signal(Signal::SIGALRM)?,
            (Tool::Sysbench, _) => fs::write(self.folder.path().join("stop"), "")?,
        }
        self.wait()
    }

    /// Waits for it to end. Fails if a connection was aborted.
    pub fn wait(mut self) -> Result<Summary> {
        let limit = match self.limit {
            Limit::Time(time) => time + Duration::from_secs(120),
            Limit::TransactionsEach(_) => LONGEST,
        };
        let status = self.process.wait(limit)?;
        let output = fs::read_to_string(self.folder.path().join("output"))?;
        ensure!(status.success(), "the load failed ({status}):\n{output}");
        let summary = match self.tool {
            Tool::Pgbench => pgbench::summary(&output),
            Tool::Sysbench => sysbench::summary(&output),
        };
        let mut summary = summary.with_context(|| format!("cannot read this:\n{output}"))?;
        summary.samples = summary::read_logs(self.folder.path())?;
        Ok(summary)
    }
}
