//! Merging the logs after a crash.

use std::io::ErrorKind;
use std::path::Path;

use super::record::{self, HEADER_LENGTH, MAGIC, Record};
use super::{Error, Sequence};

/// A transaction's record, as it was committed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Commit {
    /// What [`Log::commit`](super::Log::commit) returned, or would have.
    pub sequence: Sequence,
    /// What it was given.
    pub payload: Vec<u8>,
}

/// What a set of logs holds.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Recovery {
    /// To be replayed, in this order.
    pub commits: Vec<Commit>,
    /// Intact, but a predecessor is lost, so not to be replayed. A crash alone leaves none:
    /// they show that a file was damaged after it was flushed.
    pub orphans: Vec<Commit>,
}

/// The part of one log that is kept.
#[derive(Clone, Copy, Default)]
pub(super) struct Kept {
    pub records: u64,
    pub bytes: u64,
}

/// Reads the logs, in the order in which they were created, and changes nothing.
pub fn recover(paths: &[impl AsRef<Path>]) -> Result<Recovery, Error> {
    Ok(merge(read_all(paths)?).0)
}

pub(super) fn read_all(paths: &[impl AsRef<Path>]) -> Result<Vec<Vec<Record>>, Error> {
    let mut logs = Vec::new();
    let mut missing = None;
    for (index, path) in paths.iter().map(AsRef::as_ref).enumerate() {
        let bytes = match std::fs::read(path) {
            Err(cause) if cause.kind() == ErrorKind::NotFound => {
                missing = Some(path);
                Vec::new()
            }
            read => read.map_err(Error::at(path))?,
        };
        let (header, body) = bytes.split_at(bytes.len().min(HEADER_LENGTH));
        // A header that is only short was torn while the log was being created.
        if !record::header(index, paths.len()).starts_with(header) {
            return Err(if header.starts_with(MAGIC) {
                Error::WrongSet(path.into())
            } else {
                Error::NotALog(path.into())
            });
        }
        logs.push(record::decode_all(body, paths.len()));
    }
    match missing {
        Some(path) if logs.iter().any(|log| !log.is_empty()) => Err(Error::Missing(path.into())),
        _ => Ok(logs),
    }
}

/// A record's predecessors all have lower sequences, so one pass decides. Within a log the
/// predecessors only grow, so what is kept of each log is a prefix.
pub(super) fn merge(logs: Vec<Vec<Record>>) -> (Recovery, Vec<Kept>) {
    let mut kept = vec![Kept::default(); logs.len()];
    let mut records: Vec<_> = (logs.into_iter().enumerate())
        .flat_map(|(log, records)| records.into_iter().map(move |record| (log, record)))
        .collect();
    records.sort_by_key(|(_, record)| record.sequence);

    let mut recovery = Recovery::default();
    for (log, record) in records {
        let supported = (record.predecessors.iter().zip(&kept)).all(|(n, k)| *n <= k.records);
        let commit = Commit {
            sequence: record.sequence,
            payload: record.payload,
        };
        if supported {
            kept[log].records += 1;
            kept[log].bytes += record.length as u64;
            recovery.commits.push(commit);
        } else {
            recovery.orphans.push(commit);
        }
    }
    (recovery, kept)
}
