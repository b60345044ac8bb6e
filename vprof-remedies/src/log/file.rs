//! One log on disk.

use std::fs::{File, TryLockError};
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};

use super::Error;

/// Somewhere to make bytes durable. The model checks put memory behind it.
pub(super) trait Device: Send + Sync {
    /// Appends and flushes. Calls never overlap.
    fn flush(&self, bytes: &[u8]) -> Result<(), Error>;
}

pub(super) struct LogFile {
    file: File,
    path: PathBuf,
}

impl LogFile {
    /// Opens or creates the file, and keeps other writers out until it is dropped.
    pub(super) fn lock(path: &Path) -> Result<Self, Error> {
        let mut options = File::options();
        options.write(true).create(true).truncate(false);
        let file = options.open(path).map_err(Error::at(path))?;
        match file.try_lock() {
            Ok(()) => Ok(Self {
                file,
                path: path.into(),
            }),
            Err(TryLockError::WouldBlock) => Err(Error::InUse(path.into())),
            Err(TryLockError::Error(cause)) => Err(Error::at(path)(cause)),
        }
    }

    /// Makes the header and `kept` bytes of records durable, and erases the rest: a later
    /// append could otherwise line up with a stale record and bring it back.
    pub(super) fn reset(&self, header: &[u8], kept: u64, reserve: u64) -> Result<(), Error> {
        let end = header.len() as u64 + kept;
        let reset = |mut file: &File| {
            file.write_all(header)?;
            file.set_len(end)?;
            // Else a crash could leave zeros where the header should be.
            file.sync_all()?;
            file.seek(SeekFrom::Start(end))?;
            io::copy(&mut io::repeat(0).take(reserve), &mut file)?;
            file.seek(SeekFrom::Start(end))?;
            file.sync_all()?;
            let path = self.path.canonicalize()?;
            File::open(path.parent().unwrap_or(&path))?.sync_all()
        };
        reset(&self.file).map_err(Error::at(&self.path))
    }
}

impl Device for LogFile {
    #[inline(never)]
    fn flush(&self, bytes: &[u8]) -> Result<(), Error> {
        let written = (&self.file).write_all(bytes);
        (written.and_then(|()| self.file.sync_data())).map_err(Error::at(&self.path))
    }
}
