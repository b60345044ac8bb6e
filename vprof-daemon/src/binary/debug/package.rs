//! Which package holds a file's debug symbols.

use std::fs;
use std::io::Read;
use std::path::Path;

use super::{DebugSources, links};
use crate::binary::elf::open_regular;

const MAX_FILE_LIST: u64 = 1 << 24;

/// What to install for the file at `path`, in words that can follow "install".
pub fn debug_package(sources: &DebugSources, path: &Path, build_id: Option<&str>) -> String {
    let root = sources.root.as_deref().unwrap_or(Path::new("/"));
    let uses_rpm = || {
        ["var/lib/rpm", "usr/lib/sysimage/rpm"]
            .iter()
            .any(|at| root.join(at).is_dir())
    };
    match (debian_owner(root, path).as_deref(), build_id) {
        (Some("libc6"), _) => "libc6-dbg".into(),
        (Some(owner), _) => format!("{owner}-dbgsym"),
        (None, Some(id)) if uses_rpm() => {
            format!(
                "the debuginfo package that provides {}",
                links::build_id_path(id).display()
            )
        }
        (None, _) => format!(
            "the debug symbols of {}",
            path.file_name().unwrap_or_default().display()
        ),
    }
}

/// Reads dpkg's lists rather than run dpkg, which may not exist on this side of a container.
fn debian_owner(root: &Path, path: &Path) -> Option<String> {
    let path = path.to_str()?;
    // A package may list under /lib what the kernel shows under /usr/lib.
    let unmerged = path.strip_prefix("/usr").unwrap_or(path);
    let ending = format!("{unmerged}\n");
    fs::read_dir(root.join("var/lib/dpkg/info"))
        .ok()?
        .flatten()
        .find_map(|entry| {
            let name = entry.file_name().into_string().ok()?;
            let package = name.strip_suffix(".list")?.split(':').next()?;
            if package.ends_with("-dev") || package.ends_with("-doc") {
                return None;
            }
            let mut list = String::new();
            open_regular(&entry.path())
                .ok()?
                .take(MAX_FILE_LIST)
                .read_to_string(&mut list)
                .ok()?;
            let owns =
                list.contains(&ending) && list.lines().any(|line| line == path || line == unmerged);
            owns.then(|| package.into())
        })
}
