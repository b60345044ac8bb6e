//! Where pages live when they are not in the pool.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

/// A page's number in its store.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct PageId(pub u64);

/// Storage behind a pool. The pool never has two calls in flight for one page.
pub trait PageStore {
    /// Fills `bytes` with the page.
    fn read_page(&self, page: PageId, bytes: &mut [u8]) -> io::Result<()>;
    /// Replaces the page. An engine with a write-ahead log flushes it up to this page first.
    fn write_page(&self, page: PageId, bytes: &[u8]) -> io::Result<()>;
}

/// Pages end to end. Reading one that lies past the end of the file is an error.
impl PageStore for File {
    fn read_page(&self, page: PageId, bytes: &mut [u8]) -> io::Result<()> {
        self.read_exact_at(bytes, offset(page, bytes)?)
    }

    fn write_page(&self, page: PageId, bytes: &[u8]) -> io::Result<()> {
        self.write_all_at(bytes, offset(page, bytes)?)
    }
}

fn offset(page: PageId, bytes: &[u8]) -> io::Result<u64> {
    (page.0.checked_mul(bytes.len() as u64)).ok_or_else(|| io::ErrorKind::FileTooLarge.into())
}
