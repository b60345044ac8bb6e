//! The values that a [`Binary`](super::Binary) answers with.

use std::fmt;

pub use iced_x86::Register;

/// A virtual address in the file, before the loader has moved it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Address(pub u64);

impl fmt::Display for Address {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{:#x}", self.0)
    }
}

/// A position in the file, which is how uprobes are placed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct FileOffset(pub u64);

/// What to call a function.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Name {
    /// `XLogFlush`, `XLogWrite [inferred, postgres+0x1a2b]` or `postgres+0x1a2b`.
    pub text: String,
    /// The name was inferred from the code, not read from a symbol.
    pub inferred: bool,
}

/// Where an instruction comes from.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Source {
    pub file: Option<String>,
    pub line: Option<u32>,
    /// The inlined functions that it sits in, outermost first, without the containing function.
    pub inlined: Vec<String>,
}

/// An instruction that the kernel accepts a uprobe on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct ProbePoint {
    pub address: Address,
    /// The kernel emulates it, which is far cheaper than single-stepping.
    pub emulated: bool,
    /// Bytes that `rsp` has fallen since the moment that the point stands for.
    pub stack_growth: u32,
}

/// A call or tail call that can be probed.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct CallSite {
    pub address: Address,
    /// The address after the instruction.
    pub return_address: Address,
    /// The kernel emulates the instruction.
    pub emulated: bool,
    pub callee: Callee,
    /// It is a jump: the callee returns to the caller's caller.
    pub tail: bool,
    /// The x86 condition code of a conditional tail jump.
    pub condition: Option<u8>,
    pub exit: Exit,
}

/// Where a call goes.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Callee {
    /// Code in the same file.
    Direct(Address),
    /// Whatever the loader puts in the slot `got` for the raw symbol `name`.
    Import { name: String, got: Address },
    /// Known only at run time.
    Indirect(Operand),
}

/// Where an indirect call reads its target.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Operand {
    Register(Register),
    Memory {
        base: Option<Register>,
        index: Option<Register>,
        scale: u8,
        displacement: i64,
    },
    /// A slot at a fixed address in the file.
    Absolute(Address),
}

/// Where the end of a call can be seen.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Exit {
    /// An instruction that runs straight after the return.
    Probe(ProbePoint),
    /// The caller itself returns at this `ret`, straight after.
    Return(ProbePoint),
    /// The call does not come back here, or nothing after it can be probed.
    Never,
}
