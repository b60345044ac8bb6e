//! A commit log spread over several files, so that one slow flush does not hold up every commit.
//!
//! A commit's *predecessors* are the commits that were durable, in any log, when it began: all
//! that it can have seen, provided that the engine shows a transaction's changes to others only
//! after [`Log::commit`] returns. Recovery keeps a commit only with all of its predecessors.
//! Commits that overlap in time are independent, and neither waits for the other's log.
//!
//! ```
//! use vprof_remedies::log::Log;
//!
//! let dir = tempfile::tempdir()?;
//! let paths = [dir.path().join("a.log"), dir.path().join("b.log")];
//! let (log, _) = Log::open(&paths, 1 << 16)?;
//! log.commit(b"stock:7 = 41")?;
//! drop(log);
//!
//! let (_log, recovery) = Log::open(&paths, 1 << 16)?;
//! assert_eq!(recovery.commits[0].payload, b"stock:7 = 41");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod file;
#[cfg(test)]
mod model;
mod record;
mod recovery;

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::sync::{Condvar, Mutex, MutexGuard, unpoisoned};
use file::{Device, LogFile};
pub use recovery::{Commit, Recovery, recover};

/// A commit's place in the order of replay. After a crash there may be gaps.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Sequence(pub u64);

/// Why the log could not be opened, or a commit is not known to be durable.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    /// The list of paths was empty.
    #[error("a log needs at least one file")]
    NoFiles,
    /// The file holds something else, and was left as it is.
    #[error("{0} is not a log; give another path")]
    NotALog(PathBuf),
    /// The file was created at another place in the list, or in a list of another length.
    #[error(
        "{0} has another place in its set; give the files that the log was created with, in order"
    )]
    WrongSet(PathBuf),
    /// The other files hold commits, so this one may have too.
    #[error("{0} is missing from a log that holds commits; restore it")]
    Missing(PathBuf),
    /// Another writer has the file.
    #[error("{0} is in use by another log, or is listed twice")]
    InUse(PathBuf),
    /// The payload's length does not fit in a record.
    #[error("a commit of {0} bytes is too large; the limit is 4 GiB")]
    TooLarge(usize),
    /// After a failed flush nobody knows what the file holds, so every later commit fails with
    /// the same error. Open the log again to find out.
    #[error("cannot use the log file {0}")]
    Io(PathBuf, #[source] Arc<io::Error>),
}

impl Error {
    fn at(path: &Path) -> impl FnOnce(io::Error) -> Self {
        move |cause| Self::Io(path.into(), Arc::new(cause))
    }
}

/// One or more log files with group commit. With one file it is the baseline.
pub struct Log {
    devices: Vec<Box<dyn Device>>,
    /// For each file, signalled when a flush of it ends.
    flushed: Vec<Condvar>,
    state: Mutex<State>,
}

struct State {
    lanes: Vec<Lane>,
    /// For each file, the number of its records that are flushed.
    durable: Vec<u64>,
    next: Sequence,
    failure: Option<Error>,
}

/// The commits in flight on one file.
#[derive(Default)]
struct Lane {
    /// Records for the next flush.
    batch: Vec<u8>,
    /// Records that are not yet durable, those being flushed included.
    waiters: u64,
    flushing: bool,
}

impl Log {
    /// Creates the files, or recovers them and erases all but [`Recovery::commits`].
    ///
    /// `reserve` bytes of zeros are written after each file's last record. Until they are used
    /// up, a flush changes no file size, and so does not queue for the file system's journal.
    pub fn open(paths: &[impl AsRef<Path>], reserve: u64) -> Result<(Self, Recovery), Error> {
        if paths.is_empty() {
            return Err(Error::NoFiles);
        }
        if paths.iter().any(|path| !path.as_ref().exists()) {
            // Refuse a damaged set before creating a file that would hide the damage.
            recovery::read_all(paths)?;
        }
        let files = (paths.iter().map(|path| LogFile::lock(path.as_ref())))
            .collect::<Result<Vec<_>, _>>()?;
        let (recovery, kept) = recovery::merge(recovery::read_all(paths)?);
        let mut devices: Vec<Box<dyn Device>> = Vec::new();
        for (index, file) in files.into_iter().enumerate() {
            file.reset(
                &record::header(index, paths.len()),
                kept[index].bytes,
                reserve,
            )?;
            devices.push(Box::new(file));
        }
        let next = recovery
            .commits
            .last()
            .map_or(0, |last| last.sequence.0 + 1);
        let durable = kept.iter().map(|kept| kept.records).collect();
        Ok((Self::on(devices, durable, Sequence(next)), recovery))
    }

    fn on(devices: Vec<Box<dyn Device>>, durable: Vec<u64>, next: Sequence) -> Self {
        Self {
            flushed: devices.iter().map(|_| Condvar::new()).collect(),
            state: Mutex::new(State {
                lanes: devices.iter().map(|_| Lane::default()).collect(),
                durable,
                next,
                failure: None,
            }),
            devices,
        }
    }

    /// Blocks until the payload is durable, in a free file or else the one with fewest waiters.
    pub fn commit(&self, payload: &[u8]) -> Result<Sequence, Error> {
        if u32::try_from(payload.len()).is_err() {
            return Err(Error::TooLarge(payload.len()));
        }
        let mut state = unpoisoned(self.state.lock());
        let (index, sequence, position) = state.append(payload)?;
        while state.durable[index] < position {
            state = if state.lanes[index].flushing {
                self.wait_for_flush(state, index)
            } else if let Some(failure) = &state.failure {
                return Err(failure.clone());
            } else {
                self.flush_batch(state, index)
            };
        }
        Ok(sequence)
    }

    #[inline(never)]
    fn wait_for_flush<'a>(
        &self,
        state: MutexGuard<'a, State>,
        index: usize,
    ) -> MutexGuard<'a, State> {
        unpoisoned(self.flushed[index].wait(state))
    }

    /// Flushes for everyone who has gathered at this file.
    fn flush_batch<'a>(
        &'a self,
        mut state: MutexGuard<'a, State>,
        index: usize,
    ) -> MutexGuard<'a, State> {
        let lane = &mut state.lanes[index];
        lane.flushing = true;
        let (batch, records) = (std::mem::take(&mut lane.batch), lane.waiters);
        drop(state);
        let outcome = self.devices[index].flush(&batch);

        let mut state = unpoisoned(self.state.lock());
        state.lanes[index].flushing = false;
        match outcome {
            Ok(()) => {
                state.lanes[index].waiters -= records;
                state.durable[index] += records;
            }
            Err(failure) => state.failure = Some(failure),
        }
        self.flushed[index].notify_all();
        state
    }
}

impl State {
    /// Gives the file, the sequence, and how many of the file's records must become durable.
    fn append(&mut self, payload: &[u8]) -> Result<(usize, Sequence, u64), Error> {
        if let Some(failure) = &self.failure {
            return Err(failure.clone());
        }
        let (index, lane) = (self.lanes.iter_mut().enumerate())
            .min_by_key(|(_, lane)| lane.waiters)
            .ok_or(Error::NoFiles)?;
        let sequence = self.next;
        self.next.0 += 1;
        record::encode(&mut lane.batch, sequence, &self.durable, payload);
        lane.waiters += 1;
        Ok((index, sequence, self.durable[index] + lane.waiters))
    }
}
