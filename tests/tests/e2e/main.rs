//! End-to-end tests: one module a topic.

mod capabilities;
mod comparing;
mod databases;
mod distortion;
mod expect;
mod finding_the_process;
mod messages;
mod monitoring;
mod mysql_signatures;
mod page;
mod planted;
mod survival;
mod symbols;
mod toolchains;
mod unwinding;
mod watching;
