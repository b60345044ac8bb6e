//! `vprofd view`: the page, for saved reports.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Context;
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use super::output;
use crate::report::file;
use crate::server::{self, Server};

/// Arguments of `vprofd view`.
#[derive(clap::Args)]
pub struct Args {
    /// A report saved by `vprofd attach --output`
    file: PathBuf,
    /// A later report, to show beside the first
    after: Option<PathBuf>,
    /// Where to serve the page; port 0 picks a free one
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:8080", value_parser = server::parse_address)]
    listen: SocketAddr,
}

/// Prints the page's address, and serves it until interrupted.
pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let first = file::load(&args.file)?;
    let after = args.after.as_deref().map(file::load).transpose()?;
    let mut signals = Signals::new([SIGINT, SIGTERM]).context("cannot handle Ctrl-C")?;
    let server = match after {
        Some(after) => Server::start_comparison(args.listen, first, after)?,
        None => Server::start(args.listen, first, None)?,
    };
    output::print(format!("{}\n", server.url()))?;
    output::progress("open that address in a browser; Ctrl-C stops serving it");
    signals.forever().next();
    Ok(ExitCode::SUCCESS)
}
