//! A ratio with its 95% interval.

use std::fmt;

use serde::Serialize;

/// Student's t at 97.5%, for 1 to 9 degrees of freedom.
const STUDENT: [f64; 9] = [
    12.706, 4.303, 3.182, 2.776, 2.571, 2.447, 2.365, 2.306, 2.262,
];

/// A geometric mean.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Ratio {
    pub value: f64,
    pub low: f64,
    pub high: f64,
}

impl Ratio {
    /// From two or more independent ratios.
    pub fn of(ratios: impl Iterator<Item = f64>) -> Self {
        let logs: Vec<f64> = ratios.map(f64::ln).collect();
        let count = logs.len() as f64;
        let mean = logs.iter().sum::<f64>() / count;
        let variance = logs.iter().map(|log| (log - mean).powi(2)).sum::<f64>() / (count - 1.0);
        // Past the table, this is within 1% of the true figure.
        let t = STUDENT.get(logs.len().saturating_sub(2)).copied();
        let margin = t.unwrap_or(1.96 + 2.6 / (count - 1.0)) * (variance / count).sqrt();
        Self {
            value: mean.exp(),
            low: (mean - margin).exp(),
            high: (mean + margin).exp(),
        }
    }

    /// One over it.
    pub fn inverse(self) -> Self {
        Self {
            value: self.value.recip(),
            low: self.high.recip(),
            high: self.low.recip(),
        }
    }
}

/// As a change: `+2.0% (+0.5 to +3.5)`.
impl fmt::Display for Ratio {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [value, low, high] = [self.value, self.low, self.high].map(|x| (x - 1.0) * 100.0);
        let digits = usize::from(high - low < 20.0);
        write!(
            f,
            "{value:+.digits$}% ({low:+.digits$} to {high:+.digits$})"
        )
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{Rng, SeedableRng};

    use super::*;

    #[test]
    fn the_interval_covers_the_truth_nineteen_times_in_twenty() {
        let mut random = StdRng::seed_from_u64(1);
        for pairs in [3, 8, 11, 40] {
            let mut noise = || (0..6).map(|_| random.random_range(-0.1..0.1)).sum::<f64>();
            let covered = (0..4000)
                .map(|_| Ratio::of((0..pairs).map(|_| 1.02 * noise().exp())))
                .filter(|ratio| (ratio.low..ratio.high).contains(&1.02))
                .count();
            assert!((3740..3860).contains(&covered), "{pairs}: {covered}");
        }
    }

    #[test]
    fn it_reads_as_a_change() {
        let ratio = Ratio::of([1.02, 1.02].into_iter());
        assert_eq!(ratio.to_string(), "+2.0% (+2.0 to +2.0)");
    }
}
