//! Writing to stdout and stderr, either of which may be closed or full.

use std::io::{self, ErrorKind, Write};

use anyhow::Context;

use crate::report::text::printable;

/// Writes a result to stdout. A reader that has left, such as `head`, is no failure.
pub fn print(result: impl AsRef<[u8]>) -> anyhow::Result<()> {
    let mut stdout = io::stdout().lock();
    match stdout
        .write_all(result.as_ref())
        .and_then(|()| stdout.flush())
    {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        outcome => outcome.context("cannot write to stdout"),
    }
}

/// Writes one `vprofd: ...` line to stderr, with control characters escaped.
pub fn progress(message: &str) {
    let line = format!("vprofd: {}\n", printable(message));
    // There is nowhere left to report that stderr is gone.
    let _ = io::stderr().write_all(line.as_bytes());
}
