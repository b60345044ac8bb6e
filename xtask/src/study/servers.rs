//! The tuning rows, on throwaway MariaDB and PostgreSQL servers.

use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};
use vprof_tests::load::{Latency, Load, Pace, unix_micros};
use vprof_tests::mariadb::Mariadb;
use vprof_tests::postgres::Postgres;
use vprof_tests::postgres_source::SourceBuild;
use vprof_tests::tpcc::Tpcc;

use super::compare::{Arrivals, Effort, Variant, compare};
use super::profile;
use super::results::{Comparison, Profile, Run};
use super::row::Case;
use crate::setup;

const TPCC: Tpcc = Tpcc {
    warehouses: 4,
    shrink: 4,
};
const CLIENTS: u32 = 8;
/// Time for the clients to connect and prepare their statements.
const MARIADB_WARM_UP: Duration = Duration::from_millis(300);
/// Each new backend must also fill its own caches, and map the shared buffers.
const POSTGRES_WARM_UP: Duration = Duration::from_secs(1);
const HALF_LOAD: Arrivals = Arrivals::PercentOfCapacity(50);
const POSTGRES_SETTINGS: &[(&str, &str)] = &[("shared_buffers", "1GB"), ("max_wal_size", "4GB")];

/// Each size has a server of its own, so that its pool stays warm between rounds.
pub fn buffer_pool(effort: Effort) -> Result<Vec<Comparison>> {
    setup::packages(setup::MARIADB)?;
    let mut servers = Vec::new();
    let mut data_mib = 0;
    for percent in [33, 66, 100] {
        let mut server = loaded_mariadb()?;
        if servers.is_empty() {
            let pages = "SELECT ROUND(SUM(file_size) / 1048576) \
                 FROM information_schema.innodb_sys_tablespaces WHERE name LIKE '%/tpcc%'";
            data_mib = server.client().sql(pages)?.parse::<u32>()?;
        }
        let size = format!("{}M", data_mib * percent / 100);
        server.restart(&[("innodb_buffer_pool_size", &size)])?;
        server.client().sql(
            "CHECKSUM TABLE tpcc_order_line, tpcc_order, tpcc_customer, tpcc_item, tpcc_stock",
        )?;
        servers.push((percent, server));
    }
    let mut variants = Vec::new();
    for (percent, server) in &servers {
        let actual = server
            .client()
            .sql("SELECT @@innodb_buffer_pool_size DIV 1048576")?;
        variants.push(Tuned {
            label: format!("pool {percent}% ({actual} MiB)"),
            pid: server.pid(),
            warm_up: MARIADB_WARM_UP,
            case: match percent {
                33 => Some(Case::SmallPool),
                100 => Some(Case::LargePool),
                _ => None,
            },
            start: Box::new(|pace| TPCC.sysbench(server.client()).start(pace)),
        });
    }
    let setting = format!(
        "{}, {} on {data_mib} MiB",
        mariadb_name(&servers[0].1)?,
        tpcc_name()
    );
    Ok(vec![compare(&setting, HALF_LOAD, &variants, effort)?])
}

/// MariaDB's eager flush, lazy flush and lazy write, then PostgreSQL's `synchronous_commit`.
pub fn flush_policy(effort: Effort) -> Result<Vec<Comparison>> {
    setup::packages(&[setup::MARIADB, setup::POSTGRES].concat())?;
    Ok(vec![mariadb_flush(effort)?, postgres_flush(effort)?])
}

fn mariadb_flush(effort: Effort) -> Result<Comparison> {
    let server = Mariadb::start(&[("innodb_buffer_pool_size", "1G")])?;
    let client = server.client();
    let sysbench = &client
        .sysbench("oltp_update_non_index")
        .args(["--table-size=100000"]);
    sysbench.prepare()?;
    let variants = [1, 2, 0].map(|policy| Tuned {
        label: format!("innodb_flush_log_at_trx_commit={policy}"),
        pid: server.pid(),
        warm_up: MARIADB_WARM_UP,
        case: None,
        start: Box::new(move |pace| {
            client.sql(&format!(
                "SET GLOBAL innodb_flush_log_at_trx_commit = {policy}"
            ))?;
            sysbench.start(pace)
        }),
    });
    let setting = format!("{}, one-row updates", mariadb_name(&server)?);
    // Low enough that the eager flush never falls behind, which would flatter the others.
    compare(&setting, Arrivals::PercentOfCapacity(20), &variants, effort)
}

fn postgres_flush(effort: Effort) -> Result<Comparison> {
    let server = Postgres::start(POSTGRES_SETTINGS)?;
    let client = server.client();
    TPCC.load_postgres(client)?;
    client.sql("CHECKPOINT")?;
    let variants = [("on", Some(Case::Postgres)), ("off", None)].map(|(value, case)| Tuned {
        label: format!("synchronous_commit={value}"),
        pid: server.pid(),
        warm_up: POSTGRES_WARM_UP,
        case,
        start: Box::new(move |pace| {
            client.sql(&format!(
                "ALTER DATABASE postgres SET synchronous_commit = {value}"
            ))?;
            TPCC.pgbench(client).start(pace)
        }),
    });
    let setting = format!("{}, {}", postgres_name(&server)?, tpcc_name());
    compare(&setting, HALF_LOAD, &variants, effort)
}

/// Every size is built from the same source with the same flags, the baseline too.
pub fn wal_block_size(effort: Effort, sizes_kib: &[u32]) -> Result<Vec<Comparison>> {
    setup::packages(&[setup::POSTGRES, &["dpkg-dev", "bzip2"]].concat())?;
    let mut servers = Vec::new();
    for kib in sizes_kib {
        let programs = SourceBuild::with_wal_block_size(*kib).install()?;
        let server = Postgres::start_from(&programs, POSTGRES_SETTINGS)?;
        TPCC.load_postgres(server.client())?;
        server.client().sql("CHECKPOINT")?;
        servers.push(server);
    }
    let mut variants = Vec::new();
    for server in &servers {
        variants.push(Tuned {
            label: format!(
                "wal_block_size={}",
                server.client().sql("SHOW wal_block_size")?
            ),
            pid: server.pid(),
            warm_up: POSTGRES_WARM_UP,
            case: None,
            start: Box::new(|pace| TPCC.pgbench(server.client()).start(pace)),
        });
    }
    let setting = format!(
        "{} from source, {}",
        postgres_name(&servers[0])?,
        tpcc_name()
    );
    Ok(vec![compare(&setting, HALF_LOAD, &variants, effort)?])
}

fn loaded_mariadb() -> Result<Mariadb> {
    let server = Mariadb::start(&[
        ("innodb_buffer_pool_size", "1G"),
        ("innodb_buffer_pool_load_at_startup", "OFF"),
    ])?;
    TPCC.load_mariadb(server.client())?;
    Ok(server)
}

fn tpcc_name() -> String {
    format!("TPC-C-like, {} warehouses", TPCC.warehouses)
}

fn mariadb_name(server: &Mariadb) -> Result<String> {
    (server.client()).sql("SELECT CONCAT('MariaDB ', SUBSTRING_INDEX(VERSION(), '-', 1))")
}

fn postgres_name(server: &Postgres) -> Result<String> {
    (server.client()).sql("SELECT 'PostgreSQL ' || split_part(version(), ' ', 2)")
}

struct Tuned<'a> {
    label: String,
    pid: u32,
    warm_up: Duration,
    /// The paper's profile that this one stands beside.
    case: Option<Case>,
    /// Applies the setting, and starts the load.
    start: Box<dyn Fn(Pace) -> Result<Load> + 'a>,
}

impl Tuned<'_> {
    fn warm_load(&self, rate: Option<u32>) -> Result<Load> {
        let pace = Pace::clients(CLIENTS);
        let load = (self.start)(rate.map_or(pace, |rate| pace.rate(rate.into())))?;
        thread::sleep(self.warm_up);
        Ok(load)
    }
}

impl Variant for Tuned<'_> {
    fn label(&self) -> String {
        self.label.clone()
    }

    fn measure(&self, rate: Option<u32>, time: Duration, _round: u64) -> Result<Run> {
        let load = self.warm_load(rate)?;
        let from = unix_micros();
        thread::sleep(time);
        let window = from..unix_micros();
        let summary = load.stop().with_context(|| self.label.clone())?;
        // Chosen by when they were due: choosing by their ends would drop the last slow ones.
        let latencies: Vec<u32> = (summary.samples.iter())
            .filter(|sample| window.contains(&(sample.end_us - u64::from(sample.latency_us))))
            .map(|sample| sample.latency_us)
            .collect();
        let per_second = latencies.len() as f64 * 1e6 / (window.end - window.start) as f64;
        let latency = Latency::of(latencies);
        Ok(Run {
            per_second,
            mean_ns: latency.mean_us * 1e3,
            p99_ns: latency.p99_us * 1e3,
            stddev_ns: latency.stddev_us * 1e3,
        })
    }

    fn profile(&self, rate: Option<u32>, time: Duration) -> Result<Profile> {
        let load = self.warm_load(rate)?;
        let profile = profile::attach(self.pid, &[], time)?;
        load.stop()?;
        Ok(Profile {
            case: self.case,
            ..profile
        })
    }
}
