//! Finding the file that holds a stripped binary's symbols.

use std::path::PathBuf;

use super::BinaryError;
use super::elf::Elf;

/// Where to look for debug files.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct DebugSources {
    /// The target's root directory, which is searched as well as our own.
    pub root: Option<PathBuf>,
    /// Files that the user named.
    pub debug_files: Vec<PathBuf>,
    /// Servers to ask when no file is found.
    pub debuginfod_urls: Vec<String>,
}

impl DebugSources {
    /// Takes the servers from `DEBUGINFOD_URLS`.
    pub fn new(root: Option<PathBuf>, debug_files: Vec<PathBuf>) -> Self {
        let urls = std::env::var("DEBUGINFOD_URLS").unwrap_or_default();
        Self {
            root,
            debug_files,
            debuginfod_urls: urls.split_whitespace().map(String::from).collect(),
        }
    }

    /// Refuses a named debug file that is unreadable, or belongs to none of these builds.
    pub fn check_match(&self, build_ids: &[String]) -> Result<(), BinaryError> {
        for path in &self.debug_files {
            let found = Elf::open(path, path)?.build_id();
            if !found.as_ref().is_some_and(|id| build_ids.contains(id)) {
                return Err(BinaryError::OtherBuild {
                    path: path.clone(),
                    found: found.unwrap_or_else(|| "missing".into()),
                    wanted: match build_ids {
                        [] => "a program with a build id".into(),
                        [only] => only.clone(),
                        [first, ..] => format!("{first} or that of a loaded library"),
                    },
                });
            }
        }
        Ok(())
    }
}
