//! Three components of a database engine that cut the variance of transaction latency, each
//! beside its baseline. The algorithms are from Huang, Mozafari, Schoenebeck and Wenisch,
//! "Identifying the Major Sources of Variance in Transaction Latencies".
//!
//! | Module | Remedy | Baseline |
//! | --- | --- | --- |
//! | [`lock`] | eldest transaction first (VATS) | first come, first served |
//! | [`pool`] | Lazy LRU Update | wait for the list's lock |
//! | [`log`] | several logs | one log |
#![warn(missing_docs)]

pub mod lock;
pub mod log;
pub mod pool;
mod sync;
