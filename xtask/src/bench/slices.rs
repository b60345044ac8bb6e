//! Short stretches of one continuous load, with the profiler on and off.

use std::thread;
use std::time::Duration;

use anyhow::Result;
use nix::time::clock_getcpuclockid;
use nix::unistd::Pid;
use serde::Serialize;
use vprof_tests::load::{Latency, Summary, unix_micros};

use super::ratio::Ratio;
use crate::database::Database;

/// The machine's speed drifts over seconds, so neighbouring slices see much the same machine.
const SLICE: Duration = Duration::from_millis(400);
/// Not measured: probes come or go, and the transactions in flight end.
const SETTLE: Duration = Duration::from_millis(100);

/// A stretch of time, and the CPU that the server and the profiler used in it.
#[derive(Clone, Copy)]
pub struct Slice {
    from_us: u64,
    to_us: u64,
    cpu: Duration,
}

impl Slice {
    /// Lets the load settle, then watches it for one slice.
    pub fn take(database: &Database, profiler: Option<u32>) -> Result<Self> {
        thread::sleep(SETTLE);
        let mut processes = database.processes()?;
        processes.extend(profiler);
        let before: Vec<_> = processes.iter().map(|&pid| cpu_time(pid)).collect();
        let from_us = unix_micros();
        thread::sleep(SLICE);
        let to_us = unix_micros();
        let used = |(&pid, before): (&u32, Option<Duration>)| cpu_time(pid)?.checked_sub(before?);
        let cpu = processes.iter().zip(before).filter_map(used).sum();
        Ok(Self {
            from_us,
            to_us,
            cpu,
        })
    }

    /// Latency is from each transaction's real start: at a rate that the server cannot hold,
    /// time in the queue would say only how long the slice was.
    fn figures(self, load: &Summary) -> Figures<f64> {
        let samples = load.between(self.from_us, self.to_us);
        let count = samples.len() as f64;
        let latency = Latency::of(
            samples
                .iter()
                .map(|s| s.latency_us.saturating_sub(s.lag_us)),
        );
        Figures {
            throughput: count * 1e6 / (self.to_us - self.from_us) as f64,
            mean_latency: latency.mean_us,
            p99_latency: latency.p99_us,
            cpu: self.cpu.as_secs_f64() * 1e6 / count,
        }
    }
}

/// With that of its children that have ended, such as those that attach and detach for vprofd.
/// None once the process has exited.
fn cpu_time(pid: u32) -> Option<Duration> {
    const CLOCK_TICK: Duration = Duration::from_millis(10);
    let clock = clock_getcpuclockid(Pid::from_raw(pid.cast_signed())).ok()?;
    let stat = std::fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
    let of_children = stat.rsplit_once(") ")?.1.split(' ').skip(13).take(2);
    let ticks: u32 = of_children
        .filter_map(|field| field.parse::<u32>().ok())
        .sum();
    Some(Duration::from(clock.now().ok()?) + ticks * CLOCK_TICK)
}

/// A slice without the profiler, and one with it.
#[derive(Clone, Copy)]
pub struct Pair {
    pub off: Slice,
    pub on: Slice,
}

/// How many pairs fill this many seconds. An interval needs at least two.
pub fn pairs_in(seconds: u64) -> usize {
    ((seconds as f64 / (2 * (SLICE + SETTLE)).as_secs_f64()) as usize).max(2)
}

/// Transactions a second; microseconds of latency; microseconds of CPU for each transaction.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Figures<T> {
    pub throughput: T,
    pub mean_latency: T,
    pub p99_latency: T,
    pub cpu: T,
}

type Pick = fn(&Figures<f64>) -> f64;

impl<T> Figures<T> {
    fn each(make: impl Fn(Pick) -> T) -> Self {
        Self {
            throughput: make(|figures| figures.throughput),
            mean_latency: make(|figures| figures.mean_latency),
            p99_latency: make(|figures| figures.p99_latency),
            cpu: make(|figures| figures.cpu),
        }
    }
}

/// What a profiler did to a load.
#[derive(Clone, Debug, Serialize)]
pub struct Effect {
    pub pairs: usize,
    /// The mean of the slices without it.
    pub baseline: Figures<f64>,
    /// With it, over without it.
    pub ratio: Figures<Ratio>,
}

impl Effect {
    /// Leaves out the pairs in which the server stalled for a whole slice. None if few are left.
    pub fn of(pairs: &[Pair], load: &Summary) -> Option<Self> {
        let pairs: Vec<_> = pairs
            .iter()
            .map(|pair| (pair.off.figures(load), pair.on.figures(load)))
            .filter(|(off, on)| off.throughput > 0.0 && on.throughput > 0.0)
            .collect();
        (pairs.len() >= 2).then(|| Self {
            pairs: pairs.len(),
            baseline: Figures::each(|pick| {
                pairs.iter().map(|(off, _)| pick(off)).sum::<f64>() / pairs.len() as f64
            }),
            ratio: Figures::each(|pick| {
                Ratio::of(pairs.iter().map(|(off, on)| pick(on) / pick(off)))
            }),
        })
    }
}
