//! The loaded programs and their maps.

use std::ffi::CString;
use std::fs::File;
use std::num::NonZeroU32;
use std::os::unix::ffi::OsStrExt;

use anyhow::Context;
use aya::maps::{Array, HashMap, MapData, MapError, PerCpuArray, PerCpuValues, RingBuf};
use aya::programs::UProbe;
use aya::programs::uprobe::{UProbeAttachLocation, UProbeAttachPoint, UProbeScope};
use aya::{Ebpf, EbpfLoader};
use aya_log::EbpfLogger;
use vprof_common::{Control, Counters, Edge, EdgeKey, Probe, Return, Session, SocketBoundaries};

use super::error::ProbeError;
use super::events::Event;
use super::links::{Closer, Link};
use super::multi::MultiProgram;
use super::programs::{Plain, attach_tracepoint, sum_over_cpus, tracepoint};
use super::shield::{DropShielded, shielded};
use crate::target::descriptor_path;

static IMAGE: &[u8] =
    aya::include_bytes_aligned!(concat!(env!("CARGO_MANIFEST_DIR"), "/assets/vprof.bpf.o"));

/// These fire for every process on the machine, so they are attached only with the uprobes.
const SCHEDULER: [&str; 2] = ["sched_switch", "sched_waking"];
const SOCKETS: [&str; 2] = ["sock_recv_length", "sock_send_length"];
/// Frees sessions, also between windows.
const THREAD_EXIT: &str = "sched_process_exit";

/// What one hit adds to a thread's time.
#[derive(Clone, Copy, Debug, Default)]
pub struct Costs {
    /// On an instruction that the kernel emulates.
    pub emulated_ns: u32,
    /// On one that it must single-step.
    pub stepped_ns: u32,
}

/// How probes are attached.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum LinkMode {
    /// One link for all probes in a file
    Multi,
    /// One link a probe, as on kernels before 6.6
    Single,
}

/// Sizes of the maps, and the kind of link if it is not to be detected.
#[derive(Clone, Copy, Debug)]
pub struct KernelOptions {
    pub links: Option<LinkMode>,
    pub sessions: u32,
    pub ring_bytes: u32,
}

/// The kernel's half of vprofd.
pub struct Kernel {
    ebpf: Ebpf,
    multi: Option<MultiProgram>,
    logger: EbpfLogger<&'static dyn log::Log>,
    control: Array<MapData, Plain<Control>>,
    socket_boundaries: Array<MapData, Plain<SocketBoundaries>>,
    follows_sockets: bool,
    probes: Array<MapData, Plain<Probe>>,
    edges: HashMap<MapData, Plain<EdgeKey>, Plain<Edge>>,
    returns: HashMap<MapData, u64, Plain<Return>>,
    sessions: HashMap<MapData, u64, Plain<Session>>,
    counters: PerCpuArray<MapData, Plain<Counters>>,
    events: RingBuf<MapData>,
    pub(super) costs: Costs,
    pub(super) closer: Closer,
}

impl Kernel {
    pub(super) fn load_programs(options: KernelOptions) -> anyhow::Result<Self> {
        // The programs need no relocation against the kernel's types, which are slow to read.
        let mut ebpf = EbpfLoader::new()
            .btf(None)
            .map_max_entries("SESSIONS", options.sessions)
            .map_max_entries("THREADS", options.sessions.saturating_mul(4))
            .map_max_entries("EVENTS", options.ring_bytes)
            .load(IMAGE)?;
        let multi = match options.links {
            Some(LinkMode::Single) => None,
            _ => MultiProgram::load(IMAGE, "on_hit", &ebpf)
                .inspect_err(|error| log::debug!("no multi links: {error:#}"))
                .ok()
                .filter(MultiProgram::works),
        };
        if multi.is_none() {
            uprobe(&mut ebpf, false)?.load()?;
            uprobe(&mut ebpf, true)?.load()?;
        }
        for name in SCHEDULER.into_iter().chain([THREAD_EXIT]) {
            tracepoint(&mut ebpf, name)?.load()?;
        }
        tracepoint(&mut ebpf, THREAD_EXIT)?.attach(THREAD_EXIT)?;
        let logger = EbpfLogger::init(&mut ebpf)?;
        let mut take = |name: &'static str| ebpf.take_map(name).context(name);
        Ok(Self {
            control: take("CONTROL")?.try_into()?,
            socket_boundaries: take("SOCKETS")?.try_into()?,
            follows_sockets: false,
            probes: take("PROBES")?.try_into()?,
            edges: take("EDGES")?.try_into()?,
            returns: take("RETURNS")?.try_into()?,
            sessions: take("SESSIONS")?.try_into()?,
            counters: take("COUNTERS")?.try_into()?,
            events: take("EVENTS")?.try_into()?,
            ebpf,
            multi,
            logger,
            costs: Costs::default(),
            closer: Closer::default(),
        })
    }

    /// How this kernel gets its probes.
    pub fn link_mode(&self) -> LinkMode {
        if self.multi.is_some() {
            LinkMode::Multi
        } else {
            LinkMode::Single
        }
    }

    /// What a hit costs here.
    pub fn costs(&self) -> Costs {
        self.costs
    }

    /// Probes each `(file offset, cookie)` of `file`, in one process or in all that map it.
    pub(super) fn attach(
        &mut self,
        file: &File,
        points: &[(u64, u64)],
        pid: Option<u32>,
        on_return: bool,
    ) -> Result<Vec<Link>, ProbeError> {
        let path = descriptor_path(file);
        let mut links: Vec<Link> = Vec::new();
        let mut attach_all = || -> anyhow::Result<()> {
            if let Some(multi) = &self.multi {
                let path = CString::new(path.as_os_str().as_bytes())?;
                links.push(Box::new(multi.attach(
                    &path,
                    points,
                    pid.unwrap_or(0),
                    on_return,
                )?));
                return Ok(());
            }
            let scope = pid
                .and_then(NonZeroU32::new)
                .map_or(UProbeScope::AllProcesses, UProbeScope::OneProcess);
            let program = uprobe(&mut self.ebpf, on_return)?;
            for &(offset, cookie) in points {
                let point = UProbeAttachPoint {
                    location: UProbeAttachLocation::AbsoluteOffset(offset),
                    cookie: Some(cookie),
                };
                let link = program.attach(point, &path, scope)?;
                links.push(Box::new(program.take_link(link)?));
            }
            Ok(())
        };
        match shielded(&mut attach_all)
            .context("the process that was attaching them was killed")
            .flatten()
        {
            Ok(()) => Ok(links
                .into_iter()
                .map(|link| Box::new(DropShielded::new(link)) as Link)
                .collect()),
            Err(error) => {
                self.closer.close(links);
                Err(ProbeError::attaching(error))
            }
        }
    }

    /// Has sockets delimit transactions from the next attach on. Fails before Linux 6.3.
    pub(crate) fn follow_sockets(&mut self, boundaries: SocketBoundaries) -> anyhow::Result<()> {
        for name in SOCKETS {
            tracepoint(&mut self.ebpf, name)?.load()?;
            attach_tracepoint(&mut self.ebpf, name)?;
        }
        self.socket_boundaries.set(0, Plain(boundaries), 0)?;
        self.follows_sockets = true;
        Ok(())
    }

    /// Whether a request has been met that only probes can tell apart.
    pub(crate) fn do_sockets_fall_short(&self) -> Result<bool, ProbeError> {
        Ok(self.socket_boundaries.get(&0, 0)?.0.needs_probes != 0)
    }

    pub(crate) fn stop_following_sockets(&mut self) -> Result<(), ProbeError> {
        self.follows_sockets = false;
        Ok((self.socket_boundaries).set(0, Plain(SocketBoundaries::default()), 0)?)
    }

    pub(super) fn attach_to_tracepoints(&mut self) -> Result<Vec<Link>, ProbeError> {
        let sockets = SOCKETS.into_iter().filter(|_| self.follows_sockets);
        let attach = |name: &'static str| attach_tracepoint(&mut self.ebpf, name);
        let links: anyhow::Result<Vec<Link>> =
            SCHEDULER.into_iter().chain(sockets).map(attach).collect();
        links.map_err(ProbeError::attaching)
    }

    pub(super) fn set_control(&mut self, control: Control) -> Result<(), ProbeError> {
        Ok(self.control.set(0, Plain(control), 0)?)
    }

    pub(super) fn set_probe(&mut self, index: u32, probe: Probe) -> Result<(), ProbeError> {
        Ok(self.probes.set(index, Plain(probe), 0)?)
    }

    pub(super) fn set_edge(&mut self, key: EdgeKey, edge: Edge) -> Result<(), ProbeError> {
        Ok(self.edges.insert(Plain(key), Plain(edge), 0)?)
    }

    pub(super) fn remove_edge(&mut self, key: EdgeKey) -> Result<(), ProbeError> {
        Ok(self.edges.remove(&Plain(key))?)
    }

    pub(super) fn set_return(&mut self, address: u64, known: Return) -> Result<(), ProbeError> {
        Ok(self.returns.insert(address, Plain(known), 0)?)
    }

    pub(super) fn remove_return(&mut self, address: u64) -> Result<(), ProbeError> {
        Ok(self.returns.remove(&address)?)
    }

    /// Frees every session, as a connection dropped without a word leaves its own behind.
    /// Call it only while no probe acts.
    pub(super) fn free_sessions(&mut self) {
        let keys: Vec<u64> = self.sessions.keys().flatten().collect();
        for key in keys {
            // Its thread may have exited meanwhile.
            self.sessions.remove(&key).ok();
        }
    }

    pub(super) fn reset_counters(&mut self) -> Result<(), ProbeError> {
        let cpus = self.counters.get(&0, 0)?.len();
        let zeros = PerCpuValues::try_from(vec![Plain(Counters::default()); cpus])
            .map_err(MapError::from)?;
        Ok(self.counters.set(0, zeros, 0)?)
    }

    /// The counters, summed over CPUs.
    pub(super) fn counters(&self) -> Result<Counters, ProbeError> {
        sum_over_cpus(&self.counters)
    }

    /// Hands over at most `limit` waiting events, and says whether that was all of them.
    pub fn read_events(&mut self, limit: usize, mut handle: impl FnMut(Event)) -> bool {
        self.logger.flush();
        for _ in 0..limit {
            let Some(bytes) = self.events.next() else {
                return true;
            };
            if let Some(event) = Event::decode(&bytes) {
                handle(event);
            }
        }
        false
    }
}

fn uprobe(ebpf: &mut Ebpf, on_return: bool) -> anyhow::Result<&mut UProbe> {
    let name = if on_return { "on_return" } else { "on_hit" };
    Ok(ebpf.program_mut(name).context(name)?.try_into()?)
}
