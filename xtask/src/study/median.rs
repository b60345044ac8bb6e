//! A median with its 95% interval. One stall of the disk can multiply a run's variance by a
//! hundred, so nothing here assumes a distribution.

use std::fmt;

use serde::{Deserialize, Serialize};

/// The middle of some values, and two of them that enclose the true median.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Median {
    pub value: f64,
    pub interval: [f64; 2],
}

impl Median {
    /// From independent values; with fewer than six, the interval covers less than 95%.
    pub fn of(values: impl IntoIterator<Item = f64>) -> Self {
        let mut values: Vec<f64> = values.into_iter().collect();
        values.sort_by(f64::total_cmp);
        let (count, outside) = (values.len(), left_outside(values.len()));
        Self {
            value: values[(count - 1) / 2].midpoint(values[count / 2]),
            interval: [values[outside], values[count - 1 - outside]],
        }
    }
}

/// The sign test: the most values that may lie beyond each end of the interval.
fn left_outside(count: usize) -> usize {
    let mut exactly = 0.5_f64.powi(count as i32);
    let mut at_most = exactly;
    let mut outside = 0;
    loop {
        exactly *= (count - outside) as f64 / (outside + 1) as f64;
        at_most += exactly;
        if at_most > 0.025 {
            return outside;
        }
        outside += 1;
    }
}

/// As `0.52 (0.46 to 0.58)`.
impl fmt::Display for Median {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [low, high] = self.interval;
        let digits = if self.value < 0.05 { 3 } else { 2 };
        write!(
            f,
            "{:.digits$} ({low:.digits$} to {high:.digits$})",
            self.value
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_interval_is_the_sign_tests() {
        for (count, value, interval) in [
            (6, 3.5, [1.0, 6.0]),
            (9, 5.0, [2.0, 8.0]),
            (15, 8.0, [4.0, 12.0]),
        ] {
            let median = Median::of((1..=count).rev().map(f64::from));
            assert_eq!(median, Median { value, interval });
        }
    }
}
