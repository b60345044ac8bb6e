//! Probes on randomly chosen functions of both servers, under load, again and again.

use std::time::Duration;

use anyhow::{Result, ensure};
use vprof_tests::load::Pace;
use vprof_tests::tpcc::Tpcc;
use vprof_tests::vprofd;

use crate::daemon::{self, Build};
use crate::database::{Database, Kind, Workload};
use crate::shell::step;

const DATA: Tpcc = Tpcc {
    warehouses: 4,
    shrink: 10,
};

/// How long to soak, and what.
#[derive(clap::Args)]
pub struct Options {
    /// Changes of plan on each server
    #[arg(long, default_value_t = 1000, value_parser = clap::value_parser!(u32).range(1..=10_000))]
    plans: u32,
    /// The servers to soak
    #[arg(
        long,
        value_enum,
        value_delimiter = ',',
        default_value = "postgres,mariadb"
    )]
    servers: Vec<Kind>,
}

/// Fails on a crash, a failed transaction, or books that do not add up.
pub fn run(options: &Options) -> Result<()> {
    daemon::build_and_become_root(Build::Quick)?;
    for &kind in &options.servers {
        kind.install()?;
        step(kind.name(), || soak(kind, options.plans))?;
    }
    Ok(())
}

fn soak(kind: Kind, plans: u32) -> Result<()> {
    let database = Database::start(kind)?;
    database.prepare(Workload::Tpcc(DATA))?;
    let mut load = database.load(Workload::Tpcc(DATA), Pace::clients(8))?;

    let shuffle = format!("--shuffle-plans={plans}");
    let mut profiler = vprofd::attach(database.pid, &["--budget=off", &shuffle])?;
    let limit = vprofd::PATIENCE + Duration::from_secs(plans.into());
    profiler.process.wait(limit)?;
    let report = profiler.finish()?;

    // A crash aborts the load's connections, which `stop` reports.
    let outlasted = load.is_running()?;
    let load = load.stop()?;
    ensure!(outlasted, "the load ended before the last change of plan");
    ensure!(report["status"] != "target-exited", "the server exited");
    ensure!(load.failed == 0, "{} transactions failed", load.failed);
    let overhead = &report["overhead"];
    ensure!(vprofd::number(&overhead["hits"]) > 0.0, "no probe was hit");
    DATA.check(|query| database.sql(query))?;
    println!(
        "{}: {plans} changes of plan, {} instructions probed, {} hits; \
         {} transactions, none failed; the books add up",
        kind.name(),
        overhead["probes_used"],
        overhead["hits"],
        load.transactions,
    );
    Ok(())
}
