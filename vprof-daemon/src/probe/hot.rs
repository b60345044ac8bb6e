//! Spots probes that have landed in a tight loop.

use rustc_hash::FxHashMap;
use vprof_common::HitSample;

/// The part of a CPU's time in probes from which the code between them is too short to time.
const DENSE: f64 = 0.35;
/// A busy server's many short transactions are dense too, but none of them has this many hits.
const HITS_IN_A_LOOP: u64 = 4000;
/// Samples in one tick that convict a probe.
const VOTES: u32 = 2;

/// Collects hit samples between two ticks.
#[derive(Default)]
pub struct HotProbes {
    votes: FxHashMap<u32, u32>,
    samples: u32,
}

impl HotProbes {
    pub fn observe(&mut self, sample: &HitSample) {
        self.samples += 1;
        if sample.cost_ns as f64 >= DENSE * sample.elapsed_ns as f64
            && sample.transaction_hits >= HITS_IN_A_LOOP
        {
            *self.votes.entry(sample.probe).or_default() += 1;
        }
    }

    /// The probes that took a good part of the samples since the last call.
    pub fn take(&mut self) -> Vec<u32> {
        let needed = VOTES.max(std::mem::take(&mut self.samples) / 10);
        self.votes
            .drain()
            .filter(|&(_, votes)| votes >= needed)
            .map(|(probe, _)| probe)
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn hot_after(elapsed_ns: u64, transaction_hits: u64) -> Vec<u32> {
        let mut hot = HotProbes::default();
        for _ in 0..5 {
            hot.observe(&HitSample {
                kind: 0,
                probe: 7,
                elapsed_ns,
                cost_ns: 500_000,
                transaction_hits,
            });
        }
        hot.take()
    }

    #[test]
    fn a_tight_loop_is_hot() {
        assert_eq!(hot_after(600_000, 50_000), [7]);
    }

    #[test]
    fn neither_a_slow_loop_nor_many_short_transactions_are_hot() {
        assert!(hot_after(20_000_000, 50_000).is_empty());
        assert!(hot_after(600_000, 40).is_empty());
    }
}
