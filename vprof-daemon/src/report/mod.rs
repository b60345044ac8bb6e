//! The report and its renderings.

pub mod folded;
pub mod html;
pub mod metrics;
mod model;
mod steering;

pub use model::*;
pub use steering::Steering;
