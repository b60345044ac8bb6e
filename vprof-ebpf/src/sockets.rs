//! Delimits PostgreSQL's transactions at its sockets, which spares up to 11 hits a statement.
//!
//! That holds while each request is one statement with one reply. At anything else, such as a
//! pipeline, the daemon is asked to set the probes of [`crate::postgres`] instead.

use aya_ebpf::helpers::bpf_get_current_comm;
use vprof_common::{Session, SocketBoundaries, phase, sampler::PostgresLayout};
use vprof_ebpf::current::Registers;

use crate::{
    calls,
    maps::{self, Run},
    postgres,
    thread::{self, register},
    transaction::{self, flag},
};

/// What the budget is charged for a read or a write of a client's socket.
const EVENT_NS: u64 = 800;
const RECEIVE_BUFFER_BYTES: u64 = 8192;
/// Room for Close, Parse, Describe, Bind, Execute and Sync, and one more.
const MOST_MESSAGES: u32 = 7;

/// The current thread's session, if it is a backend in a call on its client's socket.
#[inline(always)]
fn backend(run: &mut Run, server: &SocketBoundaries) -> Option<&'static mut Session> {
    // Reading a stranger's memory at the server's addresses would fault, which is slow.
    let name = u128::from_ne_bytes(bpf_get_current_comm().ok()?);
    if run.control.epoch == 0 || [name as u64, (name >> 64) as u64] != server.process_name {
        return None;
    }
    // A `Port` begins with its descriptor.
    let port = thread::read::<u64>(server.layout.port).filter(|&port| port != 0)?;
    if thread::read::<u32>(port)? != Registers::of_thread().get::<{ register::RDI }>() as u32 {
        return None;
    }
    run.counters.cost_ns += EVENT_NS;
    transaction::claim(run, thread::task(), thread::task())
}

#[inline(always)]
fn is_running(layout: &PostgresLayout) -> bool {
    thread::read::<u64>(layout.running_text).unwrap_or(0) != 0
}

/// Bytes have been read.
#[inline(always)]
pub fn received() -> Option<()> {
    let (mut run, server) = (Run::get()?, maps::socket_boundaries()?);
    let session = backend(&mut run, server)?;
    if session.phase == phase::IDLE {
        if thread::read::<u8>(server.layout.is_walsender).unwrap_or(0) != 0 {
            return None;
        }
        let joined_late = postgres::in_transaction(&run.control.layout);
        transaction::begin(&mut run, session, thread::now(), joined_late);
    } else if session.phase == phase::PAUSED {
        transaction::resume(session, thread::now());
    }
    session.root_stack = 0;
    Some(())
}

/// Bytes have been written. Between statements, that ends a request.
#[inline(always)]
pub fn sent() -> Option<()> {
    let (mut run, server) = (Run::get()?, maps::socket_boundaries()?);
    let session = backend(&mut run, server)?;
    if is_running(&server.layout) {
        return None;
    }
    let now = thread::now();
    if session.phase != phase::RUNNING {
        // Logging in takes such replies, and a window may open in the middle of a request.
        if session.flags & flag::STATE_KNOWN != 0 {
            ask_for_probes(&mut run, server, session);
        }
        return None;
    }
    match executes(&server.layout) {
        Some(false) => {}
        Some(true) if report_statement(&server.layout, session) => {
            session.flags |= flag::EXECUTED | flag::STATE_KNOWN;
        }
        _ => {
            ask_for_probes(&mut run, server, session);
            return None;
        }
    }
    session.flags &= !flag::REPORTED;
    let clock_ns = transaction::clock(session, now);
    calls::close_up_to(session, u64::MAX, clock_ns);
    session.statement_from_ns = clock_ns;
    match postgres::in_transaction(&run.control.layout) {
        true => transaction::pause(session, now),
        false => transaction::end(&mut run, session, now),
    }
    Some(())
}

#[inline(always)]
fn ask_for_probes(run: &mut Run, server: &mut SocketBoundaries, session: &mut Session) {
    server.needs_probes = 1;
    if session.phase != phase::IDLE {
        session.flags |= flag::EXECUTED;
        transaction::abandon(run, session);
    }
}

/// Whether the latest request ran one statement, or none. Nothing if it was not so plain.
#[inline(always)]
fn executes(layout: &PostgresLayout) -> Option<bool> {
    let (mut offset, mut has_executed) = (0, false);
    for _ in 0..MOST_MESSAGES {
        let [kind, length @ ..]: [u8; 5] = thread::read(layout.receive_buffer + offset)?;
        match kind {
            b'Q' if offset == 0 => return Some(true),
            // The start-up packet, a password, and Terminate, which TLS answers.
            0 | b'p' | b'X' if offset == 0 => return Some(false),
            b'S' if offset != 0 => return Some(has_executed),
            b'E' if !has_executed => has_executed = true,
            b'P' | b'B' | b'D' | b'C' if !has_executed => {}
            _ => return None,
        }
        offset += 1 + u64::from(u32::from_be_bytes(length));
        if offset >= RECEIVE_BUFFER_BYTES {
            return None;
        }
    }
    None
}

/// Sends the request's text once, and says whether the backend has published one.
#[inline(never)]
pub fn report_statement(layout: &PostgresLayout, session: &mut Session) -> bool {
    if session.flags & flag::REPORTED == 0 {
        let text = thread::read::<u64>(layout.status_entry)
            .and_then(|entry| thread::read(entry + layout.latest_text_offset))
            .filter(|&text| thread::read::<u8>(text).unwrap_or(0) != 0);
        let Some(text) = text else {
            return false;
        };
        transaction::statement(session, text, None);
        session.flags |= flag::REPORTED;
    }
    true
}
