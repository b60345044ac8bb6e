//! How soon vprofd finds a known answer under its default budget, and with how few probes.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use serde::Serialize;
use vprof_tests::known::Known;
use vprof_tests::page;
use vprof_tests::vprofd::number;

use super::call_tree::{self, CallTree};
use super::{Results, runs};
use crate::database::{Client, Database};

const GIVE_UP: Duration = Duration::from_secs(40);

/// One known answer, looked for.
#[derive(Serialize)]
pub struct Answer {
    pub name: &'static str,
    /// From the start of vprofd; none if it was not found.
    pub seconds: Option<f64>,
    pub rounds: f64,
    pub probes: f64,
    pub full_tree: CallTree,
}

/// Looks for each known answer of this server.
pub fn measure(database: &Database, results: &mut Results) -> Result<()> {
    let (root, cases) = match &database.client {
        Client::Postgres(client) => (
            "PostgresMain",
            vec![Known::commit_flush(client)?, Known::hot_row(client)?],
        ),
        Client::Mariadb(client) => ("dispatch_command", vec![Known::row_locks(client)?]),
    };
    let full_tree = call_tree::measure(&database.executable()?, root)?;
    for known in cases {
        let load = known.start()?;
        let start = Instant::now();
        let (profiler, page) = page::attach(database.pid, &[])?;
        let mut seconds = None;
        while seconds.is_none() && start.elapsed() < GIVE_UP {
            thread::sleep(Duration::from_millis(250));
            seconds = known
                .is_found(&page.report()?)
                .then(|| start.elapsed().as_secs_f64());
        }
        let report = runs::stop(profiler, database.kind(), &mut results.runs)?;
        load.stop()?;
        results.answers.push(Answer {
            name: known.name,
            seconds,
            rounds: number(&report["rounds"]),
            probes: number(&report["overhead"]["probes_used"]),
            full_tree,
        });
    }
    Ok(())
}
