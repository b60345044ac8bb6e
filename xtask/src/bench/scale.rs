//! Many connections and a long run, with every transaction measured.

use std::thread;
use std::time::Duration;

use anyhow::Result;
use serde::Serialize;
use vprof_tests::load::Pace;
use vprof_tests::vprofd::{self, number};

use super::{Options, Results, runs};
use crate::database::{Database, Kind, Workload};

/// Ten times a usual pool.
pub const CONNECTIONS: u32 = 500;

/// One long run under saturated point selects.
#[derive(Serialize)]
pub struct Scale {
    pub server: Kind,
    pub seconds: u64,
    /// By the load's own count.
    pub transactions: u64,
    pub measured: f64,
    pub lost: f64,
    /// Resident memory after each tenth of the run.
    pub memory_mb: Vec<f64>,
}

/// Runs for ten times `--seconds`.
pub fn measure(database: &Database, options: &Options, results: &mut Results) -> Result<()> {
    database.prepare(Workload::PointSelect)?;
    let profiler = vprofd::attach(database.pid, &["--budget=off"])?;
    let load = database.load(Workload::PointSelect, Pace::clients(CONNECTIONS))?;
    let mut memory_mb = Vec::new();
    for _ in 0..10 {
        thread::sleep(Duration::from_secs(options.seconds));
        memory_mb.push(runs::memory_mb(&profiler, "VmRSS:")?);
    }
    let transactions = load.stop()?.transactions;
    let report = runs::stop(profiler, database.kind(), &mut results.runs)?;
    results.scale.push(Scale {
        server: database.kind(),
        seconds: 10 * options.seconds,
        transactions,
        measured: number(&report["latency"]["count"]),
        lost: number(&report["lost"]),
        memory_mb,
    });
    Ok(())
}
