//! Chooses VATS's threshold by trying others and watching the variance of latency.

use std::time::Duration;

const THRESHOLDS: [f64; 5] = [0.0, 0.001, 0.01, 0.1, 1.0];
/// Transactions to a window.
const WINDOW: u32 = 500;
/// Windows between trials, so that a poor threshold is seldom in force.
const REST: u32 = 7;
/// One window's variance is noisy: a challenger must win this many trials running.
const WINS_NEEDED: u32 = 3;
/// Going by age is optimal but for its cost, so a higher threshold must win by this factor.
const MARGIN: f64 = 0.8;

/// Keeps one threshold in force, and now and then gives another a window of transactions. A
/// challenger that repeatedly has less variance than the window before it takes over.
#[derive(Clone, Debug)]
pub struct Tuner {
    incumbent: usize,
    challenger: usize,
    /// Windows left before the challenger's; 0 during it.
    rest: u32,
    wins: u32,
    incumbent_spread: f64,
    window: Window,
}

/// Welford's running moments.
#[derive(Clone, Debug, Default)]
struct Window {
    count: u32,
    mean: f64,
    squared_deviations: f64,
}

impl Default for Tuner {
    fn default() -> Self {
        Self {
            incumbent: 0,
            challenger: 1,
            rest: REST,
            wins: 0,
            incumbent_spread: 0.0,
            window: Window::default(),
        }
    }
}

impl Tuner {
    /// The threshold to use now.
    pub fn threshold(&self) -> f64 {
        let on_trial = self.rest == 0;
        THRESHOLDS[if on_trial {
            self.challenger
        } else {
            self.incumbent
        }]
    }

    /// Records a finished transaction.
    pub fn observe(&mut self, latency: Duration) {
        let (window, latency) = (&mut self.window, latency.as_secs_f64());
        window.count += 1;
        let deviation = latency - window.mean;
        window.mean += deviation / f64::from(window.count);
        window.squared_deviations += deviation * (latency - window.mean);
        if window.count < WINDOW {
            return;
        }
        let spread = std::mem::take(window).squared_deviations;
        if self.rest > 0 {
            self.rest -= 1;
            self.incumbent_spread = spread;
        } else {
            self.judge(spread);
        }
    }

    fn judge(&mut self, spread: f64) {
        let margin = if self.challenger > self.incumbent {
            MARGIN
        } else {
            1.0
        };
        if spread < self.incumbent_spread * margin {
            self.wins += 1;
            if self.wins < WINS_NEEDED {
                self.rest = 1;
                return;
            }
            self.incumbent = self.challenger;
        }
        self.wins = 0;
        self.rest = REST;
        self.challenger = (self.challenger + 1) % THRESHOLDS.len();
        if self.challenger == self.incumbent {
            self.challenger = (self.challenger + 1) % THRESHOLDS.len();
        }
    }
}
