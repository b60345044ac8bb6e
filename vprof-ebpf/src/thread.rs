//! The current thread: its identity, registers and memory, which is only ever read.

use aya_ebpf::{
    bindings::bpf_pidns_info,
    helpers::{
        bpf_get_current_pid_tgid, bpf_get_current_task, bpf_get_current_task_btf,
        bpf_get_ns_current_pid_tgid, bpf_ktime_get_ns, bpf_probe_read_kernel, bpf_probe_read_user,
        bpf_task_pt_regs,
    },
    programs::ProbeContext,
};
use vprof_common::Control;

/// Indices of words in x86-64's `pt_regs`.
pub mod register {
    pub const RBP: usize = 4;
    pub const RAX: usize = 10;
    pub const RCX: usize = 11;
    pub const RDX: usize = 12;
    pub const RSI: usize = 13;
    pub const RDI: usize = 14;
    pub const SYSCALL: usize = 15;
    pub const FLAGS: usize = 18;
    pub const RSP: usize = 19;
}

/// A register at the probed instruction.
#[inline(always)]
pub fn saved<const INDEX: usize>(context: &ProbeContext) -> u64 {
    // SAFETY: the context is a `pt_regs`. A volatile load keeps the offset constant, as it must be.
    unsafe { context.regs.cast::<u64>().add(INDEX).read_volatile() }
}

/// A register chosen at run time, which only a helper may read.
#[inline(always)]
pub fn saved_at(context: &ProbeContext, index: u8) -> u64 {
    // SAFETY: the helper checks the address.
    unsafe {
        bpf_probe_read_kernel((opaque(context.regs as u64) + 8 * u64::from(index)) as *const u64)
    }
    .unwrap_or(0)
}

/// Turns a pointer into a number that the verifier lets us add to.
#[inline(always)]
fn opaque(pointer: u64) -> u64 {
    // SAFETY: reads a local.
    unsafe { bpf_probe_read_kernel(&pointer) }.unwrap_or(0)
}

/// The system call that the thread is in; above any real number if it is in none.
#[inline(always)]
pub fn syscall() -> u64 {
    // SAFETY: every task has saved registers, and the verifier checks the load against BTF.
    unsafe {
        let registers = bpf_task_pt_regs(bpf_get_current_task_btf()) as *const u64;
        registers.add(register::SYSCALL).read_volatile()
    }
}

#[inline(always)]
pub fn read<T>(address: u64) -> Option<T> {
    // SAFETY: the helper checks the address, and callers read only integers.
    unsafe { bpf_probe_read_user(address as *const T) }.ok()
}

#[inline(always)]
pub fn task() -> u64 {
    // SAFETY: the helper has no preconditions.
    unsafe { bpf_get_current_task() }
}

#[inline(always)]
pub fn now() -> u64 {
    // SAFETY: the helper has no preconditions.
    unsafe { bpf_ktime_get_ns() }
}

#[inline(always)]
pub fn host_pid() -> u64 {
    bpf_get_current_pid_tgid() >> 32
}

/// Process and thread as the daemon numbers them; zeros if it cannot tell.
#[inline(always)]
pub fn ids(control: &Control) -> (u32, u32) {
    if control.namespace_inode == 0 {
        let ids = bpf_get_current_pid_tgid();
        return ((ids >> 32) as u32, ids as u32);
    }
    let mut ids = bpf_pidns_info { pid: 0, tgid: 0 };
    // SAFETY: the size is that of `ids`.
    unsafe {
        bpf_get_ns_current_pid_tgid(
            control.namespace_device,
            control.namespace_inode,
            &mut ids,
            size_of::<bpf_pidns_info>() as u32,
        );
    }
    (ids.tgid, ids.pid)
}

/// Whether this process is the target's, when probes fire in every process that maps the file.
#[inline(always)]
pub fn is_in_family(control: &Control) -> bool {
    let layout = &control.layout;
    layout.family_mark_address == 0 || read(layout.family_mark_address) == Some(layout.family_mark)
}
