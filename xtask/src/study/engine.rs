//! The rows that run on the example engine of `vprof-remedies`.

use std::env;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use vprof_tests::guard::{Process, Scratch, output, wait_for};
use vprof_tests::vprofd::PATIENCE;

use super::compare::{Arrivals, Effort, Variant, compare};
use super::profile;
use super::results::{Comparison, Profile, Run};
use crate::shell;

const ROOT: &str = "engine::run_transaction";

/// VATS is for long queues: one warehouse whose orders compete for a few items.
pub fn vats(effort: Effort) -> Result<Vec<Comparison>> {
    let engine = Engine::build(&["--locks fcfs", "--locks vats"], effort)?;
    let high = "--warehouses 1 --items 100 --threads 64";
    let low = "--warehouses 16 --threads 4";
    Ok(vec![
        engine.compare("High contention", high, Arrivals::FlatOut, true)?,
        engine.compare(
            "High contention",
            high,
            Arrivals::PercentOfCapacity(80),
            false,
        )?,
        engine.compare("Low contention", low, Arrivals::FlatOut, false)?,
    ])
}

/// Without a log, so that the pool is all that transactions share.
pub fn lazy_lru(effort: Effort) -> Result<Vec<Comparison>> {
    let engine = Engine::build(&["--lru eager", "--lru lazy"], effort)?;
    let setting = "--warehouses 8 --pool 30 --logs 0 --threads 8";
    Ok(vec![engine.compare(
        "Small pool",
        setting,
        Arrivals::FlatOut,
        true,
    )?])
}

/// Many warehouses, so that commits queue for the log and not for rows.
pub fn distributed_log(effort: Effort) -> Result<Vec<Comparison>> {
    let engine = Engine::build(&["--logs 1", "--logs 2"], effort)?;
    let setting = "--warehouses 16 --threads 8";
    Ok(vec![
        engine.compare("One disk", setting, Arrivals::PercentOfCapacity(50), true)?,
        engine.compare("One disk", setting, Arrivals::FlatOut, false)?,
    ])
}

struct Engine {
    program: PathBuf,
    switches: &'static [&'static str],
    effort: Effort,
}

impl Engine {
    fn build(switches: &'static [&'static str], effort: Effort) -> Result<Self> {
        shell::run(shell::cargo().args([
            "build",
            "--quiet",
            "--package=vprof-remedies",
            "--example=engine",
        ]))?;
        Ok(Self {
            program: shell::target_dir().join("debug/examples/engine"),
            switches,
            // Its runs need no warm caches, and it does thousands of transactions a second.
            effort: Effort {
                run: effort.run * 3 / 5,
                profile: effort.profile.map(|time| time / 2),
                ..effort
            },
        })
    }

    fn compare(
        &self,
        name: &str,
        setting: &str,
        arrivals: Arrivals,
        profiled: bool,
    ) -> Result<Comparison> {
        let variant = |switch: &&'static str| Switched {
            program: &self.program,
            setting,
            switch,
        };
        let variants: Vec<_> = self.switches.iter().map(variant).collect();
        let effort = if profiled {
            self.effort
        } else {
            self.effort.unprofiled()
        };
        compare(
            &format!("{name} (`{setting}`)"),
            arrivals,
            &variants,
            effort,
        )
    }
}

struct Switched<'a> {
    program: &'a Path,
    setting: &'a str,
    switch: &'a str,
}

impl Switched<'_> {
    fn command(&self, rate: Option<u32>, time: Duration) -> Command {
        let mut command = Command::new(self.program);
        command
            .args(self.setting.split(' ').chain(self.switch.split(' ')))
            .args(rate.map(|rate| format!("--rate={rate}")))
            .arg(format!("--duration={}ms", time.as_millis()))
            .args(["--warm-up=100ms", "--dir"])
            .arg(env::temp_dir());
        command
    }
}

impl Variant for Switched<'_> {
    fn label(&self) -> String {
        self.switch.into()
    }

    fn measure(&self, rate: Option<u32>, time: Duration, round: u64) -> Result<Run> {
        let printed = output(self.command(rate, time).arg(format!("--seed={round}")))?;
        serde_json::from_str(&printed).with_context(|| format!("the engine printed {printed}"))
    }

    fn profile(&self, rate: Option<u32>, time: Duration) -> Result<Profile> {
        let folder = Scratch::new("engine")?;
        let messages = folder.path().join("stderr");
        let mut command = self.command(rate, time + Duration::from_secs(2));
        command
            .stdout(Stdio::null())
            .stderr(File::create(&messages)?);
        let mut engine = Process::spawn(&mut command)?;
        wait_for("the engine to start", PATIENCE, || {
            let said = fs::read_to_string(&messages)?;
            if engine.exit_status()?.is_some() {
                bail!("the engine failed: {said}");
            }
            Ok(said.contains("running").then_some(()))
        })?;
        profile::attach(engine.pid(), &["--root", ROOT], time)
    }
}
