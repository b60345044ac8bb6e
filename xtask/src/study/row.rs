//! The rows of the study, and what the paper reports for them.

use clap::ValueEnum;
use serde::{Deserialize, Serialize};

/// One remedy.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Row {
    Vats,
    LazyLru,
    DistributedLog,
    BufferPool,
    FlushPolicy,
    WalBlockSize,
}

impl Row {
    /// As `--only` and the output file spell it.
    pub fn name(self) -> String {
        let value = self.to_possible_value();
        value
            .map(|value| value.get_name().into())
            .unwrap_or_default()
    }

    /// Mean, p99 and variance, after over before, where the paper's text gives the figure.
    pub fn paper(self) -> [Option<f64>; 3] {
        let cuts_in_percent = match self {
            Self::Vats => [Some(59.7), Some(64.4), Some(64.0)],
            Self::LazyLru => [Some(12.1), Some(26.2), Some(35.3)],
            Self::DistributedLog => [Some(58.8), Some(23.6), Some(44.0)],
            Self::BufferPool | Self::FlushPolicy => [None; 3],
            Self::WalBlockSize => [None, None, Some(12.8)],
        };
        cuts_in_percent.map(|cut| cut.map(|cut| 1.0 - cut / 100.0))
    }
}

/// One of the paper's three profiles.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Case {
    LargePool,
    SmallPool,
    Postgres,
}

impl Case {
    /// In the paper's order.
    pub const ALL: [Self; 3] = [Self::LargePool, Self::SmallPool, Self::Postgres];

    /// The paper's setting, and its findings with their shares.
    pub fn paper(self) -> (&'static str, [(&'static str, f64); 3]) {
        match self {
            Self::LargePool => (
                "MySQL 5.6, 128 warehouses, 30 GB pool",
                [
                    ("`os_event_wait`: row lock, in a select", 0.375),
                    ("`os_event_wait`: row lock, in an update", 0.217),
                    ("`row_ins_clust_index_entry_low`", 0.093),
                ],
            ),
            Self::SmallPool => (
                "MySQL 5.6, 2 warehouses, 128 MB pool",
                [
                    ("`buf_pool_mutex_enter`", 0.3292),
                    ("`btr_cur_search_to_nth_level`", 0.083),
                    ("`fil_flush`", 0.05),
                ],
            ),
            Self::Postgres => (
                "PostgreSQL 9.6, 32 warehouses, 30 GB pool",
                [
                    ("`LWLockAcquireOrWait`", 0.768),
                    ("`ReleasePredicateLocks`", 0.06),
                    ("`ExecProcNode`", 0.05),
                ],
            ),
        }
    }
}
