//! What can go wrong with a file or a function's name.

use std::io;
use std::path::PathBuf;

/// Each message names the cause and the fix.
#[derive(Debug, thiserror::Error)]
pub enum BinaryError {
    #[error("cannot read {}: {cause}; check the path and its permissions", path.display())]
    Unreadable { path: PathBuf, cause: io::Error },
    #[error("{} is not an ELF file; give the native program, not a script that starts it", path.display())]
    NotElf { path: PathBuf },
    #[error("{} is built for {architecture}; vprofd profiles 64-bit x86 programs only, so use an x86-64 build", path.display())]
    Architecture { path: PathBuf, architecture: String },
    #[error("{} is a Go program, whose stacks move between threads and addresses, so probes cannot time it; use Go's pprof or execution tracer", path.display())]
    Go { path: PathBuf },
    #[error("{} is truncated or corrupt: {cause}; reinstall it or copy it again", path.display())]
    Corrupt { path: PathBuf, cause: String },
    #[error("{} is beyond what vprofd reads: {cause}; use a copy without that part", path.display())]
    TooLarge { path: PathBuf, cause: String },
    #[error("{} is the debug file of another build: its build id is {found}, but {wanted} is needed; get the debug file of exactly this package version", path.display())]
    OtherBuild {
        path: PathBuf,
        found: String,
        wanted: String,
    },
    #[error("{} cannot be matched to the program, because one of them has no build id; link with -Wl,--build-id, or put the file where the program's .gnu_debuglink says", path.display())]
    NoBuildId { path: PathBuf },
    #[error("{} is stripped too; give the .debug file from the debug package, or a copy that was never stripped", path.display())]
    Stripped { path: PathBuf },
    #[error("{} {lack}; give the program as it was built or installed", path.display())]
    NoCode { path: PathBuf, lack: &'static str },
    #[error("cannot unpack {}: {cause}; set TMPDIR to a directory with room", path.display())]
    NoRoom { path: PathBuf, cause: io::Error },
    #[error("{module} has no function `{name}`{advice}")]
    NoSuchFunction {
        module: String,
        name: String,
        advice: String,
    },
    #[error("`{name}` has no code of its own in {module}: it was inlined into {}; use one of those", into.join(", "))]
    Inlined {
        module: String,
        name: String,
        into: Vec<String>,
    },
    #[error(
        "`{name}` in {module} is an IFUNC: the symbol only chooses an implementation at start-up, so a probe on it would never fire; {advice}"
    )]
    Ifunc {
        module: String,
        name: String,
        advice: String,
    },
}
