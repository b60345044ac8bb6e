//! Lets the probes' programs delimit PostgreSQL's transactions at its sockets, with no breakpoint.

use bytemuck::{Pod, Zeroable};

use crate::sampler::PostgresLayout;

/// What they must know of the server, and their one word back.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
pub struct SocketBoundaries {
    /// The `comm` of the server's processes, padded with zeros; all zeros while this is off.
    pub process_name: [u64; 2],
    pub layout: PostgresLayout,
    /// Set by the kernel once a client has sent what only probes can tell apart.
    pub needs_probes: u64,
}
