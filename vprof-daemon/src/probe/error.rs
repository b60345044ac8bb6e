//! Why the kernel side failed.

/// A failure to load, attach or talk to the kernel programs.
#[derive(Debug, thiserror::Error)]
pub enum ProbeError {
    #[error(
        "the kernel refused vprofd's eBPF programs: {0}. vprofd needs root and Linux 5.15 or later \
         on x86-64 with BTF and uprobes; in a container it needs the host's privileges"
    )]
    Load(String),
    #[error(
        "this kernel has no working multi-uprobe links (Linux 6.6 added them); leave out --links"
    )]
    NoMultiLinks,
    #[error("cannot attach probes: {0}. If a debugger has breakpoints in the target, detach it")]
    Attach(String),
    #[error("cannot use a kernel map: {0}")]
    Map(#[from] aya::maps::MapError),
    #[error("probes on vprofd itself did not fire, so their cost is unknown: {0}")]
    Calibration(String),
}

/// An error with its causes, and only the end of a verifier's log.
pub fn with_causes(error: impl Into<anyhow::Error>) -> String {
    let text = format!("{:#}", error.into());
    log::debug!("{text}");
    let lines: Vec<&str> = text.lines().filter(|line| !line.is_empty()).collect();
    lines[lines.len().saturating_sub(4)..].join("; ")
}
