//! Sends `log` records to stderr: warnings and errors, or the level in `VPROFD_LOG`.

use log::{Level, LevelFilter, Log, Metadata, Record};

use super::output::progress;

struct Stderr;

impl Log for Stderr {
    fn enabled(&self, metadata: &Metadata) -> bool {
        // Libraries warn about things that a user cannot act on.
        metadata.target().starts_with("vprof") || log::max_level() >= LevelFilter::Trace
    }

    fn log(&self, record: &Record) {
        if !self.enabled(record.metadata()) {
            return;
        }
        let message = record.args();
        progress(&match record.level() {
            Level::Error => format!("error: {message}"),
            Level::Warn => format!("warning: {message}"),
            Level::Info => message.to_string(),
            Level::Debug | Level::Trace => format!("[{}] {message}", record.target()),
        });
    }

    fn flush(&self) {}
}

/// Makes this the process's logger.
pub fn install() {
    let level = match std::env::var("VPROFD_LOG") {
        Ok(name) if !name.is_empty() => name.parse().unwrap_or_else(|_| {
            progress("warning: VPROFD_LOG takes off, error, warn, info, debug or trace");
            LevelFilter::Warn
        }),
        _ => LevelFilter::Warn,
    };
    if log::set_logger(&Stderr).is_ok() {
        log::set_max_level(level);
    }
}
