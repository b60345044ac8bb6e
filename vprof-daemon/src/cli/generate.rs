//! `vprofd man` and `vprofd completions`, for packagers.

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Context;

use super::{command, output};

/// Arguments of `vprofd man`.
#[derive(clap::Args)]
pub struct ManArgs {
    /// Write one page for each command there; without it, print vprofd(1)
    directory: Option<PathBuf>,
}

/// Arguments of `vprofd completions`.
#[derive(clap::Args)]
pub struct CompletionArgs {
    shell: clap_complete::Shell,
}

/// Writes the manual pages.
pub fn man(args: ManArgs) -> anyhow::Result<ExitCode> {
    let command = command().disable_help_subcommand(true);
    if let Some(directory) = args.directory {
        std::fs::create_dir_all(&directory)
            .and_then(|()| clap_mangen::generate_to(command, &directory))
            .with_context(|| format!("cannot write manual pages to {}", directory.display()))?;
    } else {
        let mut page = Vec::new();
        clap_mangen::Man::new(command).render(&mut page)?;
        output::print(page)?;
    }
    Ok(ExitCode::SUCCESS)
}

/// Prints a completion script.
pub fn completions(args: CompletionArgs) -> anyhow::Result<ExitCode> {
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut command(), "vprofd", &mut script);
    output::print(script)?;
    Ok(ExitCode::SUCCESS)
}
