//! What stays the same when a server restarts, and differs between two servers.

use std::path::PathBuf;

use nix::time::{ClockId, clock_gettime};

use super::{TargetError, discover, proc};

/// The marks of one process, taken at one moment.
#[derive(Clone, Debug)]
pub struct Identity {
    pid: u32,
    is_database: bool,
    user: Option<String>,
    /// A database's working directory is its data directory.
    directory: PathBuf,
    directory_id: Option<(u64, u64)>,
    command_line: Vec<u8>,
    mount_namespace: (u64, u64),
    cgroup: Vec<u8>,
    /// In clock ticks since boot, as is `seen`.
    started: u64,
    seen: u64,
}

impl Identity {
    pub fn of(pid: u32) -> Result<Identity, TargetError> {
        let uptime = clock_gettime(ClockId::CLOCK_BOOTTIME)
            .map(std::time::Duration::from)
            .unwrap_or_default();
        Ok(Identity {
            pid,
            is_database: discover::is_server(pid),
            user: proc::status(pid, "Uid"),
            directory: proc::link(pid, "cwd")?,
            directory_id: proc::file_id(pid, "cwd").ok(),
            command_line: proc::read(pid, "cmdline")?,
            mount_namespace: proc::file_id(pid, "ns/mnt")?,
            cgroup: proc::read(pid, "cgroup").unwrap_or_default(),
            started: proc::stat(pid)?.starttime,
            seen: uptime.as_millis() as u64 * procfs::ticks_per_second() / 1000,
        })
    }

    /// Whether this process, which runs the same executable, takes the place of `old`.
    pub fn succeeds(&self, old: &Identity) -> bool {
        // One that ran beside the old process is its twin, unless it is the old one after `exec`.
        let is_new = self.started >= old.seen || (self.pid, self.started) == (old.pid, old.started);
        let same_mounts = self.mount_namespace == old.mount_namespace;
        let same_cgroup = self.cgroup == old.cgroup;
        let same_role = if old.is_database {
            // Containers of one image share the path of their data directories, but not the inode.
            self.is_database
                && (self.directory_id == old.directory_id || (same_mounts && same_cgroup))
        } else {
            self.command_line == old.command_line && (same_mounts || same_cgroup)
        };
        is_new && same_role && self.user == old.user && self.directory == old.directory
    }
}
