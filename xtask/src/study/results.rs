//! What the study found, as it is kept in `docs/study.json` and written to `--output`.

use std::fs;
use std::path::Path;
use std::time::SystemTime;

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::median::Median;
use super::row::{Case, Row};

/// One row's results.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Outcome {
    pub remedy: Row,
    /// When and on what it ran.
    pub machine: String,
    /// The first is the setting that the remedy is meant for.
    pub comparisons: Vec<Comparison>,
}

/// Variants of one system under one load.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Comparison {
    pub setting: String,
    pub rounds: u64,
    pub seconds_a_run: f64,
    /// The first is the baseline and the last the remedy in full.
    pub variants: Vec<Measured>,
}

/// One variant over all rounds.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Measured {
    pub label: String,
    /// The median of each figure.
    pub typical: Run,
    /// Mean, p99 and variance, over the baseline's in the same round.
    pub ratios: [Median; 3],
    pub profile: Option<Profile>,
}

/// One run, as the load saw it. The example engine prints these fields.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Run {
    pub per_second: f64,
    pub mean_ns: f64,
    pub p99_ns: f64,
    pub stddev_ns: f64,
}

/// What vprofd made of a variant.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Profile {
    pub case: Option<Case>,
    pub transactions: u64,
    pub converged: bool,
    /// Descriptions and shares, best first.
    pub findings: Vec<(String, f64)>,
}

impl Outcome {
    /// Results from this machine, today.
    pub fn new(remedy: Row, comparisons: Vec<Comparison>) -> Self {
        let cpus = std::thread::available_parallelism().map_or(1, usize::from);
        let info = fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
        let model = (info.lines().filter(|line| line.starts_with("model name")))
            .find_map(|line| line.split_once(": "))
            .map_or("unknown", |(_, model)| model);
        let kernel = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
        let kernel = kernel.split('.').take(2).collect::<Vec<_>>().join(".");
        let now = humantime::format_rfc3339(SystemTime::now()).to_string();
        Self {
            remedy,
            machine: format!("{now:.10}, on {cpus} CPUs ({model}) with Linux {kernel}"),
            comparisons,
        }
    }

    /// The setting that the remedy is meant for, its baseline, and the remedy in full.
    pub fn headline(&self) -> Option<(&str, &Measured, &Measured)> {
        let Comparison {
            setting, variants, ..
        } = self.comparisons.first()?;
        Some((setting, variants.first()?, variants.last()?))
    }

    fn ratios(&self) -> Option<Value> {
        let (setting, before, after) = self.headline()?;
        let [mean, p99, variance] = after.ratios;
        Some(json!({
            "remedy": self.remedy,
            "mean_ratio": mean.value,
            "mean_ratio_interval": mean.interval,
            "p99_ratio": p99.value,
            "p99_ratio_interval": p99.interval,
            "variance_ratio": variance.value,
            "variance_ratio_interval": variance.interval,
            "setting": setting,
            "before": before.label,
            "after": after.label,
        }))
    }
}

/// Writes a JSON list with one object a remedy.
pub fn write_ratios(outcomes: &[Outcome], path: &Path) -> Result<()> {
    let list: Value = outcomes.iter().filter_map(Outcome::ratios).collect();
    write(path, &format!("{list:#}\n"))
}

/// Writes a file, and names it on failure.
pub fn write(path: &Path, text: &str) -> Result<()> {
    fs::write(path, text).with_context(|| format!("cannot write {}", path.display()))
}
