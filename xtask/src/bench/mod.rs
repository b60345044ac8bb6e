//! What vprofd costs a server, beside bpftrace and DTrace. docs/overhead.md has the method.

mod answers;
mod call_tree;
mod functions;
mod options;
mod overhead;
mod peers;
mod plot;
mod ratio;
mod runs;
mod scale;
mod slices;
mod tables;
mod targets;

use std::fs;

use anyhow::{Context, Result};
use serde::Serialize;

pub use options::Options;
use options::Section;

use crate::daemon::{self, Build};
use crate::database::Database;
use crate::shell::{self, step};

const PAGE: &str = "docs/overhead.md";
const PLOT: &str = "docs/images/overhead.svg";
const MARKERS: [&str; 2] = ["<!-- bench: begin -->\n", "<!-- bench: end -->\n"];

/// Everything that was measured.
#[derive(Default, Serialize)]
struct Results {
    command: String,
    machine: String,
    /// What was left out, and why.
    notes: Vec<String>,
    cells: Vec<overhead::Cell>,
    answers: Vec<answers::Answer>,
    scale: Vec<scale::Scale>,
    runs: Vec<runs::Run>,
}

/// Measures, prints the tables, and saves them with the plot and the raw figures.
pub fn run(options: &Options) -> Result<()> {
    daemon::build_and_become_root(Build::Release)?;
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let mut results = Results {
        command: format!("cargo xtask {}", arguments.join(" ")),
        machine: machine()?,
        ..Results::default()
    };
    let mut outcome = Ok(());
    if let Some(database) = options.own_server()? {
        // The connection string may hold a password.
        results.command = "cargo xtask bench --pid ...".into();
        outcome = measure(&database, options, &mut results);
    } else {
        for &kind in &options.servers {
            kind.install()?;
            let database = Database::start(kind)?;
            outcome = outcome.and(measure(&database, options, &mut results));
        }
    }
    // What was measured before a failure is kept, but not published.
    save(&results, options.publish && outcome.is_ok())?;
    outcome
}

fn measure(database: &Database, options: &Options, results: &mut Results) -> Result<()> {
    let mut outcome = Ok(());
    for &section in &options.sections {
        let name = format!("{}: {section:?}", database.kind().name());
        if options.pid.is_some() && matches!(section, Section::Answers | Section::Scale) {
            let why = "needs a throwaway server, and was not run";
            results
                .notes
                .push(format!("The section {section:?} {why}."));
            continue;
        }
        outcome = outcome.and(
            step(&name, || match section {
                Section::Defaults => overhead::defaults(database, options, results),
                Section::Matrix => overhead::matrix(database, options, results),
                Section::Answers => answers::measure(database, results),
                Section::Scale => scale::measure(database, options, results),
            })
            .inspect_err(|error| eprintln!("{error:#}")),
        );
    }
    outcome
}

fn save(results: &Results, publish: bool) -> Result<()> {
    let tables = tables::markdown(results);
    let plot = plot::svg(&results.cells);
    println!("{tables}");

    let folder = shell::target_dir().join("bench");
    fs::create_dir_all(&folder)?;
    fs::write(folder.join("overhead.md"), &tables)?;
    fs::write(folder.join("overhead.svg"), &plot)?;
    fs::write(
        folder.join("overhead.json"),
        serde_json::to_vec_pretty(results)?,
    )?;
    eprintln!(
        "The tables, the plot and the figures are in {}",
        folder.display()
    );

    if publish {
        let page = fs::read_to_string(PAGE)?;
        let [begin, end] = MARKERS;
        let (before, after) = page
            .split_once(begin)
            .and_then(|(before, rest)| Some((before, rest.split_once(end)?.1)))
            .with_context(|| format!("{PAGE} has lost its markers {MARKERS:?}"))?;
        let image = "![CPU added by each profiler](images/overhead.svg)\n\n";
        fs::create_dir_all("docs/images")?;
        fs::write(PLOT, plot)?;
        fs::write(PAGE, [before, begin, image, &tables, end, after].concat())?;
        eprintln!("Updated {PAGE} and {PLOT}");
    }
    Ok(())
}

fn machine() -> Result<String> {
    let processors = fs::read_to_string("/proc/cpuinfo")?;
    let model = processors
        .lines()
        .find_map(|line| Some(line.strip_prefix("model name")?.split_once(": ")?.1));
    let release = fs::read_to_string("/proc/sys/kernel/osrelease")?;
    Ok(format!(
        "{} {}cores of {}, Linux {}",
        std::thread::available_parallelism()?,
        if processors.contains(" hypervisor") {
            "virtual "
        } else {
            ""
        },
        model.unwrap_or("an unknown processor"),
        release.trim().split('-').next().unwrap_or_default(),
    ))
}
