//! The report and its renderings.

pub mod compare;
pub mod file;
#[cfg(test)]
mod file_tests;
pub mod folded;
pub mod html;
pub mod metrics;
mod model;
pub mod rename;
mod steering;
pub mod text;

pub use model::*;
pub use steering::Steering;
