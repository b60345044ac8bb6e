//! End-to-end tests: one module a topic.

mod comparing;
mod distortion;
mod expect;
mod finding_the_process;
mod messages;
mod mysql_signatures;
mod planted;
mod survival;
mod unwinding;
