//! The same load with and without a profiler, in alternation.

use std::process::Command;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use rand::seq::SliceRandom;
use serde::Serialize;
use vprof_tests::load::{Load, Pace, Summary};
use vprof_tests::page;
use vprof_tests::tpcc::Tpcc;
use vprof_tests::vprofd::number;

use super::functions::{self, Function};
use super::peers::{self, Peer};
use super::slices::{Effect, Pair, Slice, pairs_in};
use super::{Options, Results, runs};
use crate::database::{Database, Kind, Workload};
use crate::{setup, shell};

const CLIENTS: u32 = 8;
const WARM_UP: Duration = Duration::from_secs(2);
/// Short enough that what a profiler left queued is gone before the next slice.
const LONGEST_QUEUE: Duration = Duration::from_millis(50);

/// Who does the timing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Profiler {
    Vprofd,
    VprofdWithoutBudget,
    Bpftrace,
    Dtrace,
}

impl Profiler {
    /// In the order of the tables.
    pub const ALL: [Self; 4] = [
        Self::Vprofd,
        Self::VprofdWithoutBudget,
        Self::Bpftrace,
        Self::Dtrace,
    ];

    /// Its name in a table.
    pub fn name(self) -> &'static str {
        match self {
            Self::Vprofd => "vprofd",
            Self::VprofdWithoutBudget => "vprofd --budget off",
            Self::Bpftrace => "bpftrace",
            Self::Dtrace => "DTrace",
        }
    }
}

/// What a row of the results is about.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Setting {
    pub server: Kind,
    /// Transactions a second; none when saturated.
    pub rate: Option<u32>,
    /// None when vprofd chooses them itself, under point selects.
    pub functions: Option<u8>,
    pub profiler: Profiler,
}

impl Setting {
    /// The server and its load, in words.
    pub fn load(&self) -> String {
        let workload = self.functions.map_or("point selects", |_| "TPC-C-like");
        let pace = self
            .rate
            .map_or("saturated".into(), |rate| format!("{rate} a second"));
        format!("{}, {workload}, {pace}", self.server.name())
    }
}

/// A row of the results.
#[derive(Serialize)]
pub struct Cell {
    #[serde(flatten)]
    pub setting: Setting,
    #[serde(flatten)]
    pub effect: Effect,
    /// vprofd's own estimate of the slowdown, as a fraction.
    pub estimated: Option<f64>,
}

/// vprofd as a user first runs it, under the load that it can slow the most.
pub fn defaults(database: &Database, options: &Options, results: &mut Results) -> Result<()> {
    let setting = Setting {
        server: database.kind(),
        rate: None,
        functions: None,
        profiler: Profiler::Vprofd,
    };
    measure(
        database,
        Workload::PointSelect,
        &[setting],
        options,
        results,
    )
}

/// Each profiler with each number of functions, at a fixed rate and saturated.
pub fn matrix(database: &Database, options: &Options, results: &mut Results) -> Result<()> {
    let profilers = available_profilers(options, &mut results.notes)?;
    let workload = Workload::Tpcc(Tpcc {
        warehouses: options.warehouses,
        shrink: 10,
    });
    for rate in [Some(options.rate), None] {
        let settings: Vec<_> = options
            .functions
            .iter()
            .flat_map(|&count| {
                profilers.iter().map(move |&profiler| Setting {
                    server: database.kind(),
                    rate,
                    functions: Some(count),
                    profiler,
                })
            })
            .collect();
        measure(database, workload, &settings, options, results)?;
    }
    Ok(())
}

fn available_profilers(options: &Options, notes: &mut Vec<String>) -> Result<Vec<Profiler>> {
    let mut profilers = vec![Profiler::Vprofd, Profiler::VprofdWithoutBudget];
    if options.pid.is_some() && !options.peers {
        notes
            .push("bpftrace and DTrace were not run: on your own server they need --peers.".into());
        return Ok(profilers);
    }
    if !shell::succeeds(Command::new("bpftrace").arg("--version")) {
        setup::packages(&["bpftrace"])?;
    }
    profilers.push(Profiler::Bpftrace);
    if peers::dtrace_works() {
        profilers.push(Profiler::Dtrace);
    } else {
        notes.push("DTrace was not run: no working `dtrace` is installed.".into());
    }
    Ok(profilers)
}

/// Measures settings that share a rate, one after another under one continuous load.
fn measure(
    database: &Database,
    workload: Workload,
    settings: &[Setting],
    options: &Options,
    results: &mut Results,
) -> Result<()> {
    let mut pace = Pace::clients(CLIENTS);
    if let Some(rate) = settings.first().and_then(|setting| setting.rate) {
        pace = pace.rate(rate.into()).skip_after(LONGEST_QUEUE);
    }
    let mut rows: Vec<_> = settings
        .iter()
        .map(|&s| (s, Vec::new(), Vec::new()))
        .collect();
    let mut summary = Summary::default();
    for _ in 0..options.repeats {
        database.prepare(workload)?;
        let mut load = database.load(workload, pace)?;
        thread::sleep(WARM_UP);
        for (setting, pairs, estimates) in &mut rows {
            let count = pairs_in(options.seconds * patience(setting));
            let functions = functions::first(setting.server, setting.functions.unwrap_or(0).into());
            let name = setting.profiler.name();
            eprintln!(
                "{}: {name}, {} functions watched",
                setting.load(),
                functions.len()
            );
            let attach_peer = match setting.profiler {
                Profiler::Bpftrace => Peer::bpftrace,
                Profiler::Dtrace => Peer::dtrace,
                _ => {
                    estimates.push(toggle(
                        database, setting, &functions, count, pairs, results,
                    )?);
                    continue;
                }
            };
            pairs.extend(bracket(database, &mut load, count, || {
                attach_peer(database, &functions)
            })?);
        }
        summary.samples.extend(load.stop()?.samples);
    }
    for (setting, pairs, estimates) in rows {
        results.cells.push(Cell {
            setting,
            effect: Effect::of(&pairs, &summary)
                .with_context(|| format!("the server stalled through {setting:?}"))?,
            estimated: (!estimates.is_empty())
                .then(|| estimates.iter().sum::<f64>() / estimates.len() as f64),
        });
    }
    Ok(())
}

/// A small effect needs more slices than a large one, and so do pairs that lie far apart.
fn patience(setting: &Setting) -> u64 {
    match (setting.profiler, setting.functions, setting.rate) {
        (_, None, _) => 16,
        (Profiler::Vprofd, ..) => 3,
        (Profiler::Bpftrace | Profiler::Dtrace, ..) => 2,
        _ => 1,
    }
}

/// Pauses and resumes one vprofd, in random order within each pair. Returns its estimate.
fn toggle(
    database: &Database,
    setting: &Setting,
    functions: &[Function],
    count: usize,
    pairs: &mut Vec<Pair>,
    results: &mut Results,
) -> Result<f64> {
    let mut arguments: Vec<&str> = functions.iter().flat_map(|f| ["--watch", f.name]).collect();
    if setting.profiler == Profiler::VprofdWithoutBudget {
        arguments.push("--budget=off");
    }
    let (profiler, page) = page::attach(database.pid, &arguments)?;
    let on = || {
        page.steer("resume")?;
        Slice::take(database, Some(profiler.process.pid()))
    };
    let off = || {
        page.steer("pause")?;
        Slice::take(database, None)
    };
    let mut on_first: Vec<bool> = (0..count).map(|index| index % 2 == 0).collect();
    on_first.shuffle(&mut rand::rng());
    for on_first in on_first {
        pairs.push(match on_first {
            true => Pair {
                on: on()?,
                off: off()?,
            },
            false => Pair {
                off: off()?,
                on: on()?,
            },
        });
    }
    let report = runs::stop(profiler, setting.server, &mut results.runs)?;
    ensure!(
        number(&report["latency"]["count"]) > 0.0,
        "vprofd measured no transaction; is process {} the server that the load went to?",
        database.pid
    );
    Ok(number(&report["overhead"]["estimated"]))
}

/// A tracer cannot pause, so half of the slices without it come before it and half after.
fn bracket(
    database: &Database,
    load: &mut Load,
    count: usize,
    attach: impl FnOnce() -> Result<Peer>,
) -> Result<Vec<Pair>> {
    let slices = |count: usize, profiler| -> Result<Vec<Slice>> {
        (0..count)
            .map(|_| Slice::take(database, profiler))
            .collect()
    };
    let mut off = slices(count.div_ceil(2), None)?;
    // Each probe waits for the kernel's grace periods, which are shorter on an idle machine.
    let peer = load.without(attach)?;
    thread::sleep(WARM_UP / 4);
    let on = slices(count, Some(peer.pid()))?;
    load.without(|| peer.stop())?;
    thread::sleep(WARM_UP / 4);
    off.extend(slices(count / 2, None)?);
    Ok(off
        .into_iter()
        .zip(on)
        .map(|(off, on)| Pair { off, on })
        .collect())
}
