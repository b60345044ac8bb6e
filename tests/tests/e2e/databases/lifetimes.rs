//! Finding a server from a related process, and outliving it.

use anyhow::Result;
use serde_json::Value;
use vprof_tests::guard::wait_for;
use vprof_tests::load::Pace;
use vprof_tests::mariadb::Mariadb;
use vprof_tests::postgres::Postgres;
use vprof_tests::vprofd::{self, PATIENCE, number};

use super::{POSTGRES, assert_counted, lua, statement};

fn measures(report: &Value, pid: u32) -> bool {
    report["target"]["pid"] == pid && number(&report["latency"]["count"]) > 0.0
}

#[test]
fn the_pid_of_a_backend_stands_for_its_cluster() -> Result<()> {
    let _alone = vprofd::exclusive()?;
    let pgbench = POSTGRES.client().pgbench().script("SELECT 1 AS early;", 1);
    let early = pgbench.start(Pace::clients(1).rate(100.0))?;
    let backend = wait_for("a backend", PATIENCE, || {
        let query = "SELECT pid FROM pg_stat_activity WHERE application_name = 'pgbench'";
        Ok(POSTGRES.client().sql(query)?.parse().ok())
    })?;
    let mut profiler = vprofd::attach(backend, &["--budget=off"])?;
    POSTGRES.client().sql("SELECT 1 AS late")?;
    let report = profiler.until("both connections", |report| {
        statement(report, "early").is_some() && statement(report, "late").is_some()
    })?;
    assert_eq!(report["target"]["pid"], POSTGRES.pid());
    early.stop().map(drop)
}

#[test]
fn the_pid_of_mysqld_safe_stands_for_its_server() -> Result<()> {
    let _alone = vprofd::exclusive()?;
    let server = Mariadb::start_wrapped(&[])?;
    assert_ne!(server.wrapper_pid(), server.pid());
    let sysbench = lua(&server, "sql('SELECT 1')")?;
    let report = assert_counted(server.wrapper_pid(), || {
        Ok(sysbench
            .run(Pace::clients(1).transactions_each(10))?
            .transactions)
    })?;
    assert_eq!(report["target"]["pid"], server.pid());
    Ok(())
}

/// Two profilers watch a restart: one must leave a final report, and one must follow.
/// `restart` returns the new process id.
fn assert_restart<Server>(
    mut server: Server,
    pid: u32,
    query: impl Fn(&Server) -> Result<String>,
    restart: impl Fn(&mut Server) -> Result<u32>,
) -> Result<()> {
    let mut once = vprofd::attach(pid, &["--budget=off"])?;
    let mut following = vprofd::attach(pid, &["--budget=off", "--follow"])?;
    query(&server)?;
    let new_pid = restart(&mut server)?;

    let last = once.finish()?;
    assert_eq!(last["status"], "target-exited");
    assert!(measures(&last, pid), "{}", last["latency"]);
    following.until("the new server", |report| {
        query(&server).is_ok() && measures(report, new_pid)
    })?;
    following.stop().map(drop)
}

#[test]
fn a_restart_of_postgres_ends_a_run_unless_it_follows() -> Result<()> {
    let _alone = vprofd::exclusive()?;
    let server = Postgres::start(&[])?;
    let pid = server.pid();
    assert_restart(
        server,
        pid,
        |server| server.client().sql("SELECT 1"),
        |server| server.restart(&[]).map(|()| server.pid()),
    )
}

#[test]
fn a_restart_of_mariadb_ends_a_run_unless_it_follows() -> Result<()> {
    let _alone = vprofd::exclusive()?;
    let server = Mariadb::start(&[])?;
    let pid = server.pid();
    assert_restart(
        server,
        pid,
        |server| server.client().sql("SELECT 1"),
        |server| server.restart(&[]).map(|()| server.pid()),
    )
}
