//! vprofd finds the cause of latency variance in a live, unmodified server.

pub mod adapter;
pub mod advice;
pub mod analysis;
pub mod binary;
pub mod cli;
pub mod code;
pub mod probe;
pub mod report;
pub mod server;
pub mod session;
pub mod sql;
pub mod target;
pub mod workload;
