//! The paper's case studies: profile, apply a remedy, profile again, and compare.

mod compare;
mod engine;
mod median;
mod page;
mod plot;
mod profile;
mod results;
mod row;
mod servers;

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use clap::ValueEnum;

use crate::shell;
use compare::Effort;
use results::Outcome;
use row::Row;

/// What to run.
#[derive(clap::Args)]
pub struct Options {
    /// Short runs, in under ten minutes; leaves out wal-block-size unless --only names it
    #[arg(long)]
    quick: bool,
    /// Write each remedy's ratios there, as JSON
    #[arg(long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Run just this row; may be repeated
    #[arg(long, value_name = "ROW")]
    only: Vec<Row>,
    /// Leave docs/study.md and its plots as they are
    #[arg(long)]
    no_docs: bool,
    /// Compare without running vprofd, which needs root
    #[arg(long)]
    no_profile: bool,
    /// The WAL block sizes to build PostgreSQL with, in KiB; the last is set against the first
    #[arg(
        long,
        value_name = "KIB",
        value_delimiter = ',',
        default_value = "8,16"
    )]
    #[arg(value_parser = block_size)]
    block_sizes: Vec<u32>,
}

fn block_size(text: &str) -> Result<u32> {
    let size = text.parse::<u32>().ok();
    (size.filter(|kib| kib.is_power_of_two() && *kib <= 64))
        .context("PostgreSQL takes 1, 2, 4, 8, 16, 32 or 64")
}

impl Options {
    fn rows(&self) -> impl Iterator<Item = Row> {
        let wanted = |row: &Row| match self.only.as_slice() {
            [] => !self.quick || *row != Row::WalBlockSize,
            only => only.contains(row),
        };
        Row::value_variants().iter().copied().filter(wanted)
    }

    fn effort(&self) -> Effort {
        let (rounds, run, profile) = if self.quick { (9, 1, 10) } else { (15, 4, 40) };
        Effort {
            rounds,
            run: Duration::from_secs(run),
            profile: (!self.no_profile).then_some(Duration::from_secs(profile)),
        }
    }
}

/// Runs the rows. Results are saved after each, so a later failure loses none.
/// A relative `--output` is taken from `caller`, the folder in which the command was given.
pub fn run(options: &Options, caller: &Path) -> Result<()> {
    anyhow::ensure!(
        options.block_sizes.len() > 1,
        "--block-sizes needs two or more sizes to compare"
    );
    let output = options.output.as_ref().map(|path| caller.join(path));
    if let Some(path) = &output {
        let writable = fs::File::options().append(true).create(true).open(path);
        writable.with_context(|| format!("cannot write {}", path.display()))?;
    }
    crate::setup::packages(crate::setup::BUILD)?;
    let effort = options.effort();
    if effort.profile.is_some() {
        profile::build()?;
    }

    let mut outcomes = Vec::new();
    for row in options.rows() {
        let comparisons = shell::step(&row.name(), || match row {
            Row::Vats => engine::vats(effort),
            Row::LazyLru => engine::lazy_lru(effort),
            Row::DistributedLog => engine::distributed_log(effort),
            Row::BufferPool => servers::buffer_pool(effort),
            Row::FlushPolicy => servers::flush_policy(effort),
            Row::WalBlockSize => servers::wal_block_size(effort, &options.block_sizes),
        })?;
        let outcome = Outcome::new(row, comparisons);
        println!("{}", page::section(&outcome));
        if !options.no_docs {
            page::publish(&outcome, Path::new("docs"))?;
        }
        outcomes.push(outcome);
        // A pipe cannot be rewritten, so it gets the list once, at the end.
        if let Some(path) = output.as_ref().filter(|path| path.is_file()) {
            results::write_ratios(&outcomes, path)?;
        }
    }
    println!("{}", page::summary(&outcomes));
    print!("{}", page::cases(&outcomes));
    match output.filter(|path| !path.is_file()) {
        Some(stream) => results::write_ratios(&outcomes, &stream),
        None => Ok(()),
    }
}
