//! Alternated runs of a baseline and its remedies.

use std::time::Duration;

use anyhow::{Result, ensure};

use super::median::Median;
use super::results::{Comparison, Measured, Profile, Run};

/// How long to spend.
#[derive(Clone, Copy)]
pub struct Effort {
    /// In each round, every variant runs once.
    pub rounds: u64,
    /// The measured part of a run.
    pub run: Duration,
    /// The most for one profile; none to take no profiles.
    pub profile: Option<Duration>,
}

impl Effort {
    /// For a further setting of a row that has been profiled.
    pub fn unprofiled(self) -> Self {
        Self {
            profile: None,
            ..self
        }
    }
}

/// A system, set up in one way.
pub trait Variant {
    /// What sets it apart from the others.
    fn label(&self) -> String;
    /// Runs its load, at `rate` a second or else flat out, with no profiler.
    fn measure(&self, rate: Option<u32>, time: Duration, round: u64) -> Result<Run>;
    /// Runs its load with vprofd attached.
    fn profile(&self, rate: Option<u32>, time: Duration) -> Result<Profile>;
}

/// How transactions arrive.
#[derive(Clone, Copy)]
pub enum Arrivals {
    /// Each client starts its next transaction when the last one ends.
    FlatOut,
    /// At a fixed rate: this percentage of what the baseline does flat out.
    PercentOfCapacity(u32),
}

/// Profiles the first and the last variant, and measures each against the first.
pub fn compare(
    setting: &str,
    arrivals: Arrivals,
    variants: &[impl Variant],
    effort: Effort,
) -> Result<Comparison> {
    let (rate, setting) = match arrivals {
        Arrivals::FlatOut => (None, format!("{setting}, flat out")),
        Arrivals::PercentOfCapacity(percent) => {
            // The lower of two, since a disk may be faster for a while than it can keep up.
            let flat_out = |round| variants[0].measure(None, effort.run, round);
            let capacity = flat_out(0)?.per_second.min(flat_out(1)?.per_second);
            let rate = ((capacity * f64::from(percent) / 1000.0).round() as u32).max(1) * 10;
            (Some(rate), format!("{setting}, {rate} a second"))
        }
    };
    eprintln!("{setting}");

    let mut profiles = vec![None; variants.len()];
    if let Some(time) = effort.profile {
        for index in [0, variants.len() - 1] {
            profiles[index] = Some(variants[index].profile(rate, time)?);
        }
    }

    let mut runs = vec![Vec::new(); variants.len()];
    for round in 0..effort.rounds {
        // The order rotates, so that no variant always inherits another's dirty pages.
        for turn in 0..variants.len() {
            let index = (turn + round as usize) % variants.len();
            let run = variants[index].measure(rate, effort.run, round)?;
            ensure!(run.stddev_ns > 0.0, "too few transactions ran: {setting}");
            runs[index].push(run);
        }
    }

    let measured = (variants.iter().zip(&runs).zip(profiles))
        .map(|((variant, own), profile)| summarise(variant.label(), own, &runs[0], profile));
    Ok(Comparison {
        setting,
        rounds: effort.rounds,
        seconds_a_run: effort.run.as_secs_f64(),
        variants: measured.collect(),
    })
}

fn summarise(label: String, own: &[Run], baseline: &[Run], profile: Option<Profile>) -> Measured {
    let typical = |figure: fn(&Run) -> f64| Median::of(own.iter().map(figure)).value.round();
    let ratio = |figure: fn(&Run) -> f64| {
        Median::of(
            own.iter()
                .zip(baseline)
                .map(|(after, before)| figure(after) / figure(before)),
        )
    };
    Measured {
        label,
        typical: Run {
            per_second: typical(|run| run.per_second),
            mean_ns: typical(|run| run.mean_ns),
            p99_ns: typical(|run| run.p99_ns),
            stddev_ns: typical(|run| run.stddev_ns),
        },
        ratios: [
            ratio(|run| run.mean_ns),
            ratio(|run| run.p99_ns),
            ratio(|run| run.stddev_ns.powi(2)),
        ],
        profile,
    }
}

#[cfg(test)]
pub mod tests {
    use std::cell::RefCell;

    use super::*;

    /// Its latencies are `scale` times those of a machine that slows down in each round.
    struct Scaled<'a> {
        scale: f64,
        calls: &'a RefCell<Vec<(f64, Option<u32>)>>,
    }

    impl Variant for Scaled<'_> {
        fn label(&self) -> String {
            format!("times {}", self.scale)
        }

        fn measure(&self, rate: Option<u32>, _: Duration, round: u64) -> Result<Run> {
            self.calls.borrow_mut().push((self.scale, rate));
            let ns = 1e6 * self.scale * (1 + round) as f64;
            Ok(Run {
                per_second: 1000.0 / self.scale,
                mean_ns: ns,
                p99_ns: ns,
                stddev_ns: ns,
            })
        }

        fn profile(&self, _: Option<u32>, _: Duration) -> Result<Profile> {
            let findings = vec![("`operator|`".into(), 0.5)];
            Ok(Profile {
                case: None,
                transactions: 10,
                converged: true,
                findings,
            })
        }
    }

    pub fn comparison(scale: f64) -> (Comparison, Vec<(f64, Option<u32>)>) {
        let calls = RefCell::default();
        let variants = [1.0, scale].map(|scale| Scaled {
            scale,
            calls: &calls,
        });
        let effort = Effort {
            rounds: 6,
            run: Duration::ZERO,
            profile: Some(Duration::ZERO),
        };
        let arrivals = Arrivals::PercentOfCapacity(50);
        (
            compare("a <test>", arrivals, &variants, effort).unwrap(),
            calls.take(),
        )
    }

    #[test]
    fn runs_alternate_at_one_rate_and_drift_cancels() {
        let (comparison, calls) = comparison(0.5);
        assert_eq!(
            calls[2..6],
            [1.0, 0.5, 0.5, 1.0].map(|scale| (scale, Some(500)))
        );
        let intervals = comparison.variants[1].ratios.map(|ratio| ratio.interval);
        assert_eq!(intervals, [[0.5; 2], [0.5; 2], [0.25; 2]]);
    }
}
