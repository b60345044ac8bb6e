//! What the kernel programs tell the daemon.

use bytemuck::{Pod, Zeroable};

use crate::PLAN_SLOTS;

/// Most distinct nodes that one transaction can visit.
pub const MAX_ENTRIES: usize = 512;
/// Most distinct waits kept for one transaction.
pub const MAX_WAITS: usize = 8;
/// Bytes kept of a statement.
pub const MAX_TEXT: usize = 512;
/// Hits on a CPU between two [`HitSample`]s. A prime, so as not to keep step with a loop.
pub const SAMPLE_EVERY: u64 = 1021;
/// In [`Wait::entry`], the root.
pub const NO_ENTRY: u32 = u32::MAX;
/// In [`Entry::target`], a watched call made inside another.
pub const NESTED: u64 = 1;

/// The first word of every event.
pub mod event {
    pub const TRANSACTION: u32 = 1;
    pub const STATEMENT: u32 = 2;
    pub const UNKNOWN_RETURN: u32 = 3;
    pub const HIT_SAMPLE: u32 = 4;
}

/// A finished transaction. Its [`Entry`]s follow it.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct Transaction {
    pub kind: u32,
    pub plan: u32,
    /// With `started_at`, names the transaction.
    pub session: u64,
    pub started_at: u64,
    pub ended_at: u64,
    /// Without the client's time or the probes' cost, so a very short one can be negative.
    pub latency_ns: i64,
    pub blocked_ns: u64,
    pub runqueue_ns: u64,
    pub pid: u32,
    pub tid: u32,
    pub entries: u32,
    pub wait_count: u32,
    pub statements: u32,
    /// Not 0 when some call could not be timed.
    pub incomplete: u32,
    pub waits: [Wait; MAX_WAITS],
}

/// One node's time in one transaction. A node can have several entries.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct Entry {
    pub node: u32,
    pub calls: u32,
    /// Where an indirect call led, when no node stands for that yet.
    pub target: u64,
    pub time_ns: i64,
    pub blocked_ns: u64,
    pub runqueue_ns: u64,
}

/// Time blocked under one entry for one reason.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct Wait {
    pub entry: u32,
    /// The server's own code for the wait, or 0.
    pub code: u32,
    pub syscall: u64,
    pub blocked_ns: u64,
    /// The longest single wait, which is the one that `waker` ended.
    pub longest_ns: u64,
    pub waker: Waker,
}

/// The thread that ended a wait. All 0 if it was an interrupt or a stranger.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
pub struct Waker {
    pub tid: u64,
    /// 0 if it was in no transaction.
    pub session: u64,
    pub started_at: u64,
    /// 0 if its transaction began before the probes were in place.
    pub age_ns: u64,
    pub client_ns: u64,
}

/// A statement begins. Its text follows.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct Statement {
    pub kind: u32,
    pub length: u32,
    pub session: u64,
    pub started_at: u64,
    /// The transaction's latency so far.
    pub offset_ns: i64,
}

/// The root or a watched function will return to an address that has no probe.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct UnknownReturn {
    pub kind: u32,
    pub pid: u32,
    /// 0 if only a probe at `origin` itself will do.
    pub address: u64,
    /// The function's own return address, from which [`crate::Return`]s led to `address`.
    pub origin: u64,
}

/// One hit in [`SAMPLE_EVERY`], which shows where hits concentrate.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct HitSample {
    pub kind: u32,
    pub probe: u32,
    /// Time since this CPU's last sample, and how much of it was spent in probes.
    pub elapsed_ns: u64,
    pub cost_ns: u64,
    /// Hits in the thread's current transaction; `u64::MAX` outside one.
    pub transaction_hits: u64,
}

/// One CPU's counters. They wrap, and only their sums over CPUs mean anything.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
pub struct Counters {
    pub hits: u64,
    pub cost_ns: u64,
    /// Scheduler events handled while measuring.
    pub scheduler_events: u64,
    pub sampled_at: u64,
    pub sampled_cost_ns: u64,
    pub ring_full: u64,
    pub no_slot: u64,
    pub unfinished: u64,
    /// Admitted transactions in flight, in all and by `plan % PLAN_SLOTS`.
    pub in_flight: u64,
    pub in_flight_by_plan: [u64; PLAN_SLOTS],
}
