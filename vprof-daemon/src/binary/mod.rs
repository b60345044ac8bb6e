//! Functions and call sites of an x86-64 ELF file.
//!
//! Opening a file reads its symbols and unwind table. Everything else is read when first asked for.

mod body;
mod callers;
mod calls;
mod debug_files;
mod decode;
mod demangle;
mod elf;
mod error;
mod imports;
mod lookup;
mod points;
mod ranges;
mod symbols;
mod types;
mod uprobe;

use std::path::Path;
use std::sync::OnceLock;

pub use debug_files::DebugSources;
pub use error::BinaryError;
pub use types::{
    Address, CallSite, Callee, Exit, FileOffset, Name, Operand, ProbePoint, Register, Source,
};

use callers::References;
use elf::Elf;
use imports::Imports;
use ranges::Ranges;
use symbols::Symbols;

/// A file's build id, read from its headers alone.
pub fn build_id_of(open_path: &Path) -> Option<String> {
    Elf::open(open_path, open_path).ok()?.build_id()
}

/// An executable or a shared library.
pub struct Binary {
    file: Elf,
    /// The file's name, which stands for it in the names of functions that have none.
    module: String,
    build_id: Option<String>,
    symbols: Symbols,
    ranges: Ranges,
    imports: OnceLock<Imports>,
    references: OnceLock<References>,
}

impl std::fmt::Debug for Binary {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter
            .debug_tuple("Binary")
            .field(&self.file.path)
            .finish()
    }
}

impl Binary {
    /// Opens `open_path`, which the target knows as `display_path`.
    pub fn open(
        open_path: &Path,
        display_path: &Path,
        debug: &DebugSources,
    ) -> Result<Self, BinaryError> {
        let file = Elf::open(open_path, display_path)?;
        if [".go.buildinfo", ".gopclntab", ".note.go.buildid"]
            .iter()
            .any(|name| file.section(name).is_some())
        {
            return Err(BinaryError::Go {
                path: display_path.into(),
            });
        }
        let build_id = file.build_id();
        let mut symbols = Symbols::default();
        symbols.add_tables(&file)?;
        for path in &debug.debug_files {
            if let Ok(other) = Elf::open(path, path)
                && build_id.is_some()
                && other.build_id() == build_id
            {
                symbols.add_tables(&other)?;
            }
        }
        Ok(Self {
            module: display_path
                .file_name()
                .unwrap_or_default()
                .to_string_lossy()
                .into(),
            ranges: Ranges::read(&file, &symbols)?,
            file,
            build_id,
            symbols,
            imports: OnceLock::new(),
            references: OnceLock::new(),
        })
    }

    /// The GNU build id, in hexadecimal.
    pub fn build_id(&self) -> Option<String> {
        self.build_id.clone()
    }

    /// What to install for real names; none when no name is missing.
    pub fn debug_package(&self) -> Option<String> {
        (!self.symbols.complete).then(|| format!("the debug symbols of {}", self.module))
    }

    /// What was wrong with the debug files met so far.
    pub fn warnings(&self) -> Vec<String> {
        Vec::new()
    }

    /// Where an instruction comes from, if there is DWARF.
    pub fn source(&self, _address: Address) -> Option<Source> {
        None
    }

    /// Where in the file the byte at `address` is.
    pub fn file_offset(&self, address: Address) -> Option<FileOffset> {
        let segment = self.file.segment_at(address.0)?;
        Some(FileOffset(address.0 - segment.address + segment.offset))
    }

    /// The address at which a byte of the file is loaded.
    pub fn address_of(&self, offset: FileOffset) -> Option<Address> {
        self.file.segments.iter().find_map(|segment| {
            let skip = offset.0.checked_sub(segment.offset)?;
            (skip < segment.size).then(|| Address(segment.address + skip))
        })
    }

    /// The file's bytes at an address, if it has that many there.
    pub fn read(&self, address: Address, length: usize) -> Option<Vec<u8>> {
        let bytes = self.file.read_up_to(address.0, length as u64)?;
        (bytes.len() == length).then_some(bytes)
    }

    /// The entry of every function, in address order.
    pub fn functions(&self) -> impl Iterator<Item = Address> {
        let entries = self.ranges.all().iter().filter(|range| !range.cold);
        entries.map(|range| Address(range.start))
    }

    fn imports(&self) -> &Imports {
        self.imports
            .get_or_init(|| Imports::read(&self.file, &self.symbols))
    }
}
