//! Loads on MariaDB, and on PostgreSQL where pgbench will not do.

use std::ffi::{OsStr, OsString};
use std::path::PathBuf;
use std::process::Command;

use anyhow::Result;

use super::pace::{Limit, Pace};
use super::running::{Load, Tool};
use super::summary::Summary;
use super::turns::Turns;
use super::workloads::workload;
use crate::guard::{Scratch, output};
use crate::mariadb::Client;

/// A sysbench workload. `driver.lua` runs it, to pace, log and stop it as pgbench does.
#[derive(Clone, Debug)]
pub struct Sysbench {
    workload: PathBuf,
    arguments: Vec<OsString>,
    /// Where it runs, and looks for certificates.
    folder: PathBuf,
}

impl Client {
    /// A load on this database: one of sysbench's own, such as `oltp_read_write`, or a Lua file.
    pub fn sysbench(&self, workload: impl Into<PathBuf>) -> Sysbench {
        Sysbench::new(self, workload.into())
    }
}

impl Sysbench {
    pub(crate) fn new(client: &Client, workload: PathBuf) -> Self {
        let arguments = Vec::new();
        Self {
            workload,
            arguments,
            folder: ".".into(),
        }
        .args([
            "--db-driver=mysql".to_owned(),
            format!("--mysql-host={}", client.host),
            format!("--mysql-port={}", client.port),
            format!("--mysql-user={}", client.user),
            format!("--mysql-password={}", client.password),
            format!("--mysql-db={}", client.database),
        ])
    }

    /// A load on a throwaway PostgreSQL, which listens on this port.
    pub fn on_postgres(port: u16, workload: impl Into<PathBuf>) -> Self {
        Self {
            workload: workload.into(),
            arguments: Vec::new(),
            folder: ".".into(),
        }
        .args(["--db-driver=pgsql", "--pgsql-host=127.0.0.1"])
        .args(["--pgsql-user=postgres", "--pgsql-db=postgres"])
        .args([format!("--pgsql-port={port}")])
    }

    /// Adds sysbench's or the workload's options, such as `--table-size=20`.
    pub fn args(mut self, arguments: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Self {
        let arguments = arguments.into_iter();
        self.arguments
            .extend(arguments.map(|argument| argument.as_ref().to_owned()));
        self
    }

    /// Connects with TLS, and with the certificates that a MySQL has made in its `data` directory.
    pub fn with_tls(self, data: PathBuf) -> Result<Self> {
        std::fs::copy(data.join("ca.pem"), data.join("cacert.pem"))?;
        Ok(Self {
            folder: data,
            ..self
        }
        .args(["--mysql-ssl=on"]))
    }

    /// Makes the workload's tables anew.
    pub fn prepare(&self) -> Result<()> {
        for step in ["cleanup", "prepare"] {
            output(self.command().arg(step))?;
        }
        Ok(())
    }

    /// Starts it.
    pub fn start(&self, pace: Pace) -> Result<Load> {
        let folder = Scratch::new("sysbench")?;
        let (seconds, events) = match pace.limit {
            Limit::Time(time) => (time.as_secs(), 0),
            Limit::TransactionsEach(count) => (0, count * u64::from(pace.clients)),
        };
        let mut command = self.command();
        command
            .env("DRIVER_FOLDER", folder.path())
            .env("DRIVER_RATE", pace.rate.unwrap_or(0.0).to_string())
            .envs(
                pace.skip_after
                    .map(|late| ("DRIVER_SKIP", late.as_micros().to_string())),
            )
            .envs(pace.is_even.then_some(("DRIVER_EVEN", "1")))
            .arg(format!("--threads={}", pace.clients))
            .arg(format!("--time={seconds}"))
            .arg(format!("--events={events}"))
            .arg("run");
        Load::start(&mut command, folder, Tool::Sysbench, pace)
    }

    /// Connects this many clients, which then wait for their turns.
    pub fn in_turns(&self, clients: u32) -> Result<Turns> {
        let mut command = self.command();
        command
            .env("DRIVER_TURNS", "1")
            .arg(format!("--threads={clients}"))
            .args(["--time=0", "run"]);
        Turns::start(command, clients)
    }

    /// Runs it to its end.
    pub fn run(&self, pace: Pace) -> Result<Summary> {
        self.start(pace)?.wait()
    }

    fn command(&self) -> Command {
        let mut command = Command::new("sysbench");
        command
            .current_dir(&self.folder)
            .env("DRIVER_WORKLOAD", &self.workload)
            .arg(workload("driver.lua"))
            .args(&self.arguments);
        command
    }
}
