//! The TPC-C-like workload keeps its books while plans change under it, and a wrong entry shows.

use anyhow::Result;
use vprof_tests::load::{Load, Pace};
use vprof_tests::tpcc::Tpcc;
use vprof_tests::vprofd::{self, number};

use super::{MARIADB, POSTGRES};

const DATA: Tpcc = Tpcc {
    warehouses: 2,
    shrink: 100,
};

fn assert_short_soak(pid: u32, load: Load, sql: impl Fn(&str) -> Result<String>) -> Result<()> {
    let report = vprofd::attach(pid, &["--budget=off", "--shuffle-plans=20"])?.finish()?;
    let load = load.stop()?;
    assert!(number(&report["overhead"]["hits"]) > 0.0);
    assert!(load.transactions > 0);
    assert_eq!(
        (load.failed, load.samples.len() as u64),
        (0, load.transactions)
    );
    DATA.check(&sql)?;

    sql(
        "UPDATE tpcc_customer SET c_balance = c_balance + 1 WHERE c_w_id = 2 AND c_d_id = 3 AND c_id = 4",
    )?;
    let complaint = DATA.check(&sql).unwrap_err().to_string();
    assert!(complaint.contains("customer 2/3/4"), "{complaint}");
    Ok(())
}

#[test]
fn on_postgres() -> Result<()> {
    let _alone = vprofd::exclusive()?;
    let client = POSTGRES.client();
    DATA.load_postgres(client)?;
    let load = DATA.pgbench(client).start(Pace::clients(4))?;
    assert_short_soak(POSTGRES.pid(), load, |sql| client.sql(sql))
}

#[test]
fn on_mariadb() -> Result<()> {
    let _alone = vprofd::exclusive()?;
    let client = MARIADB.client();
    DATA.load_mariadb(client)?;
    let load = DATA.sysbench(client).start(Pace::clients(4))?;
    assert_short_soak(MARIADB.pid(), load, |sql| client.sql(sql))
}
