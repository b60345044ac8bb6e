//! Types that cross the kernel boundary.
//!
//! Every type is plain data without padding, so both sides can view it as bytes.
#![no_std]

mod events;
mod lookup;
mod orders;
pub mod sampler;
mod session;
mod sockets;

pub use events::*;
pub use lookup::below;
pub use orders::*;
pub use session::*;
pub use sockets::SocketBoundaries;
