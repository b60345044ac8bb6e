//! The crate from outside, on real threads and real files. The model checks are unit tests.

mod crash;
mod locks;
mod pool;
mod recovery;
mod theorem;
