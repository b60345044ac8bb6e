//! Attaches and detaches where a signal to vprofd cannot interrupt.
//!
//! The kernel cannot take a breakpoint out for a thread that has a fatal signal pending. It then
//! logs "leaking uprobe" and leaves it in the target for good. That happens to a thread that is
//! detaching, or undoing a failed attach, when its process is killed or merely exits. So this work
//! is done by a short-lived process that shares vprofd's memory and descriptors, but not its fate.

use std::ffi::{c_int, c_void};

const STACK_BYTES: usize = 256 << 10;
/// Ends a keeper that waits for a lock which a killed thread held, as it keeps every probe alive.
const PATIENCE_SECONDS: u32 = 300;

extern "C" fn keeper(job: *mut c_void) -> c_int {
    // SAFETY: the calls change only this process. `job` is what `shielded` passed, whose thread is
    // suspended until this returns.
    unsafe {
        // Out of reach of a kill by process group or by name.
        libc::setpgid(0, 0);
        libc::prctl(libc::PR_SET_NAME, c"probe-keeper".as_ptr());
        libc::alarm(PATIENCE_SECONDS);
        (*job.cast::<&mut dyn FnMut()>())();
    }
    0
}

/// Runs `work` to its end even if vprofd is killed meanwhile. None if the keeper itself was.
pub fn shielded<T>(work: impl FnOnce() -> T) -> Option<T> {
    let (mut work, mut result) = (Some(work), None);
    let mut run = || result = work.take().map(|work| work());
    let mut job: &mut dyn FnMut() = &mut run;
    let mut stack: Vec<u128> = Vec::with_capacity(STACK_BYTES / size_of::<u128>());
    let top = stack.spare_capacity_mut().as_mut_ptr_range().end;
    let flags = libc::CLONE_VM | libc::CLONE_FILES | libc::CLONE_VFORK;
    // SAFETY: the keeper has a stack of its own, and this thread is suspended until it has ended,
    // so it can stand in for this thread, thread-local storage included.
    let pid = unsafe { libc::clone(keeper, top.cast(), flags, (&raw mut job).cast()) };
    if pid < 0 {
        job();
    } else {
        // SAFETY: the status may be null, and the process is this thread's own child.
        while unsafe { libc::waitpid(pid, std::ptr::null_mut(), libc::__WALL) } < 0
            && nix::errno::Errno::last_raw() == libc::EINTR
        {}
    }
    result
}
