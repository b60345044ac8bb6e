//! How hard and how long a load runs.

use std::time::Duration;

/// How long a load runs when nothing else ends it.
pub(super) const LONGEST: Duration = Duration::from_secs(3600);

/// What ends a load.
#[derive(Clone, Copy, Debug)]
pub(super) enum Limit {
    Time(Duration),
    TransactionsEach(u64),
}

/// How hard and how long to run.
#[derive(Clone, Copy, Debug)]
pub struct Pace {
    pub(super) clients: u32,
    pub(super) rate: Option<f64>,
    pub(super) is_even: bool,
    pub(super) skip_after: Option<Duration>,
    pub(super) limit: Limit,
}

impl Pace {
    /// This many connections, flat out, until it is stopped or for an hour.
    pub fn clients(clients: u32) -> Self {
        Self {
            clients,
            rate: None,
            is_even: false,
            skip_after: None,
            limit: Limit::Time(LONGEST),
        }
    }

    /// Poisson arrivals, this many a second over all connections.
    pub fn rate(self, per_second: f64) -> Self {
        let rate = Some(per_second);
        Self { rate, ..self }
    }

    /// Spaces the arrivals evenly instead. Only sysbench can; pgbench ignores it.
    pub fn evenly(self) -> Self {
        Self {
            is_even: true,
            ..self
        }
    }

    /// At a fixed rate, skips a transaction that would start this late, so that no backlog grows.
    pub fn skip_after(self, lateness: Duration) -> Self {
        let skip_after = Some(lateness);
        Self { skip_after, ..self }
    }

    /// Ends after this long.
    pub fn seconds(self, seconds: u64) -> Self {
        let limit = Limit::Time(Duration::from_secs(seconds));
        Self { limit, ..self }
    }

    /// Ends after this many transactions for each connection.
    pub fn transactions_each(self, count: u64) -> Self {
        let limit = Limit::TransactionsEach(count);
        Self { limit, ..self }
    }
}
