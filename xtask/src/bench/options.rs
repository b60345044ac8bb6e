//! The benchmark's command line.

use anyhow::{Result, ensure};
use clap::value_parser;
use vprof_tests::{mariadb, postgres};

use crate::database::{Client, Database, Kind};

/// Marks a database as one whose tables the benchmark may replace.
const MARK: &str = "vprofd_bench";

/// A part of the benchmark.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Section {
    /// Default settings under saturated point selects
    Defaults,
    /// vprofd, bpftrace and DTrace timing the same functions under the TPC-C-like load
    Matrix,
    /// Time, rounds and probes needed for the known answers
    Answers,
    /// Lost records and memory, with 500 connections
    Scale,
}

/// What to measure, and for how long.
#[derive(clap::Args)]
pub struct Options {
    /// The parts to run
    #[arg(
        long,
        value_enum,
        value_delimiter = ',',
        default_value = "defaults,matrix,answers,scale"
    )]
    pub sections: Vec<Section>,
    /// The throwaway servers to start
    #[arg(
        long,
        value_enum,
        value_delimiter = ',',
        default_value = "postgres,mariadb"
    )]
    pub servers: Vec<Kind>,
    /// How many functions to time
    #[arg(long, value_delimiter = ',', default_value = "1,10,50,100", value_parser = value_parser!(u8).range(1..=100))]
    pub functions: Vec<u8>,
    /// Seconds for a row of the matrix; rows that must resolve a few percent get a multiple
    #[arg(long, default_value_t = 3, value_parser = value_parser!(u64).range(1..=60))]
    pub seconds: u64,
    /// How many times each row is measured, with a fresh load and a fresh attach
    #[arg(long, default_value_t = 1, value_parser = value_parser!(u32).range(1..))]
    pub repeats: u32,
    /// Transactions a second in the fixed-rate rows
    #[arg(long, default_value_t = 500, value_parser = value_parser!(u32).range(1..))]
    pub rate: u32,
    /// Warehouses of the TPC-C-like load, each a tenth of the standard size
    #[arg(long, default_value_t = 8, value_parser = value_parser!(u32).range(1..=100_000))]
    pub warehouses: u32,
    /// Write the tables and the plot into docs/ too
    #[arg(long, conflicts_with = "pid")]
    pub publish: bool,

    /// Measure this server of your own, through an empty database on it
    #[arg(long, requires = "connection", help_heading = "Your own server")]
    pub pid: Option<u32>,
    /// A libpq connection string for that database
    #[arg(
        long,
        group = "connection",
        requires = "pid",
        help_heading = "Your own server"
    )]
    postgres: Option<String>,
    /// USER[:PASSWORD]@PORT/DATABASE, on 127.0.0.1
    #[arg(long, group = "connection", requires = "pid", value_parser = parse_mariadb, help_heading = "Your own server")]
    mariadb: Option<mariadb::Client>,
    /// Run bpftrace and DTrace on it too; their return probes can crash a server
    #[arg(long, requires = "pid", help_heading = "Your own server")]
    pub peers: bool,
}

impl Options {
    /// The server that `--pid` names, once it is clear that the database holds nobody's data.
    pub fn own_server(&self) -> Result<Option<Database>> {
        let (pid, client, schema) = match (self.pid, &self.postgres, &self.mariadb) {
            (Some(pid), Some(connection), _) => {
                Kind::Postgres.install()?;
                let client = Client::Postgres(postgres::Client::new(connection)?);
                (pid, client, "NOT IN ('pg_catalog', 'information_schema')")
            }
            (Some(pid), _, Some(client)) => {
                // Not Debian's server: it would conflict with a MySQL that is installed.
                crate::setup::packages(&["sysbench"])?;
                (pid, Client::Mariadb(client.clone()), "= DATABASE()")
            }
            _ => return Ok(None),
        };
        let database = Database::existing(pid, client);
        database.executable()?;
        let tables = database.sql(&format!(
            "SELECT table_name FROM information_schema.tables WHERE table_schema {schema}"
        ))?;
        ensure!(
            tables.is_empty() || tables.lines().any(|table| table == MARK),
            "that database has tables, and the benchmark makes and drops its own; give it an empty one"
        );
        database.sql(&format!("CREATE TABLE IF NOT EXISTS {MARK} (unused int)"))?;
        Ok(Some(database))
    }
}

fn parse_mariadb(text: &str) -> Result<mariadb::Client, &'static str> {
    let parse = || {
        let (account, place) = text.rsplit_once('@')?;
        let (user, password) = account.split_once(':').unwrap_or((account, ""));
        let (port, database) = place.split_once('/')?;
        Some(mariadb::Client {
            host: "127.0.0.1".into(),
            port: port.parse().ok()?,
            user: user.into(),
            password: password.into(),
            database: database.into(),
        })
    };
    parse().ok_or("expected USER[:PASSWORD]@PORT/DATABASE, such as root@3306/scratch")
}
