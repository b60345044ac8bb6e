//! The daemon's own speed and size, noted at the end of every run.

use std::fs;
use std::time::Instant;

use anyhow::{Context, Result};
use serde::Serialize;
use serde_json::Value;
use vprof_tests::vprofd::{Running, number};

use crate::database::Kind;

/// One run of vprofd.
#[derive(Serialize)]
pub struct Run {
    pub server: Kind,
    pub first_probes_ms: f64,
    pub slowest_plan_change_ms: f64,
    pub exit_ms: f64,
    pub peak_memory_mb: f64,
}

/// Stops vprofd as Ctrl-C does, notes the run, and returns the last report.
pub fn stop(mut profiler: Running, server: Kind, runs: &mut Vec<Run>) -> Result<Value> {
    let peak_memory_mb = memory_mb(&profiler, "VmHWM:")?;
    let start = Instant::now();
    let report = profiler.stop()?;
    runs.push(Run {
        server,
        first_probes_ms: number(&report["overhead"]["first_probes_ns"]) / 1e6,
        slowest_plan_change_ms: number(&report["overhead"]["slowest_plan_change_ns"]) / 1e6,
        exit_ms: start.elapsed().as_secs_f64() * 1e3,
        peak_memory_mb,
    });
    Ok(report)
}

/// A line of the process's status, such as `VmRSS:`.
pub fn memory_mb(profiler: &Running, label: &str) -> Result<f64> {
    let status = fs::read_to_string(format!("/proc/{}/status", profiler.process.pid()))?;
    let kibibytes: f64 = status
        .lines()
        .find_map(|line| {
            line.strip_prefix(label)?
                .split_whitespace()
                .next()?
                .parse()
                .ok()
        })
        .with_context(|| format!("vprofd has exited. {}", profiler.account()))?;
    Ok(kibibytes * 1024.0 / 1e6)
}
