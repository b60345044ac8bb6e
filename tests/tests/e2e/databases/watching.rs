//! `--watch` on PostgreSQL tells transactions apart at sockets, and with probes where it must.

use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};
use vprof_tests::load::Pace;
use vprof_tests::vprofd::{self, nodes, number};

use super::postgres_counts::{MANY_STATEMENTS, ONE_STATEMENT, psql, run};
use super::{POSTGRES, statement};
use crate::expect::measured;

/// Probes tell transactions apart at this many instructions.
const HOOKS: f64 = 3.0;

#[test]
fn plain_requests_need_no_probes_to_be_counted_and_pipelines_bring_them() -> Result<()> {
    let _alone = vprofd::exclusive()?;
    // This load never calls it, so its own probes stay as few as they are.
    let mut profiler = vprofd::attach(POSTGRES.pid(), &["--watch=pg_sleep", "--budget=off"])?;
    let mut expected = 0;
    for protocol in ["simple", "extended", "prepared"] {
        expected += run(&POSTGRES, protocol, ONE_STATEMENT)?;
        expected += run(&POSTGRES, protocol, MANY_STATEMENTS)?;
    }
    let errors = "SELECT 1 / 0; BEGIN; SELEKT; SELECT 1; COMMIT; BEGIN; SELECT 2; ROLLBACK;";
    psql(&POSTGRES, errors)?;
    expected += 3;
    let report = measured(&mut profiler, expected.try_into()?)?;
    assert_eq!(report["latency"]["count"], expected);
    assert_eq!(report["lost"], 0, "{}", report["losses"]);
    let without_hooks = number(&report["overhead"]["probes_used"]);
    assert!(without_hooks < HOOKS, "{without_hooks}");
    for part in ["SELECT n FROM counter", "UPDATE counter"] {
        assert_eq!(statement(&report, part).context(part)?["count"], 600);
    }

    let two =
        "\\startpipeline\nBEGIN;\nSELECT 3;\nCOMMIT;\nBEGIN;\nSELECT 4;\nCOMMIT;\n\\endpipeline";
    run(&POSTGRES, "extended", two)?;
    let before = profiler.until("probes on hooks", |report| {
        number(&report["overhead"]["probes_used"]) >= without_hooks + HOOKS
    })?;
    assert!(
        number(&before["lost"]) > 0.0,
        "the first pipelines are lost"
    );
    expected = 2 * run(&POSTGRES, "extended", two)?;
    thread::sleep(Duration::from_millis(100));
    let added = number(&profiler.stop()?["latency"]["count"]) - number(&before["latency"]["count"]);
    // `before` may lack some of the first run, which was as long.
    assert!(
        (expected..2 * expected).contains(&(added as u64)),
        "{added}"
    );
    Ok(())
}

#[test]
fn a_watched_call_is_timed_without_the_clients_pauses() -> Result<()> {
    let _alone = vprofd::exclusive()?;
    let mut profiler = vprofd::attach(POSTGRES.pid(), &["--watch=pg_sleep", "--budget=off"])?;
    let script = "BEGIN;\nSELECT pg_sleep(0.01);\n\\sleep 100 ms\nEND;";
    let pgbench = POSTGRES.client().pgbench().args(["--protocol=prepared"]);
    let load = pgbench.script(script, 1).start(Pace::clients(8))?;
    measured(&mut profiler, 100)?;
    let report = profiler.stop()?;
    load.stop()?;
    let nodes = nodes(&report);
    let sleep = nodes.iter().find(|node| node["function"] == "pg_sleep");
    let sleep_ms = number(&sleep.context("no pg_sleep")?["mean_ns"]) / 1e6;
    let latency_ms = number(&report["latency"]["mean_ns"]) / 1e6;
    assert!(sleep_ms >= 10.0, "{sleep_ms}");
    assert!((10.0..100.0).contains(&latency_ms), "{latency_ms}");
    Ok(())
}
