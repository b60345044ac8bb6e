//! The report and its renderings.

mod model;
mod steering;

pub use model::*;
pub use steering::Steering;
