//! The functions that every profiler is asked to time.

use crate::database::Kind;

/// An exported function that runs about once a statement, and that no error leaves in this load.
#[derive(Clone, Copy)]
pub struct Function {
    /// As the ELF file spells it.
    pub symbol: &'static str,
    /// As `--watch` takes it.
    pub name: &'static str,
}

/// The first `count` of a server's hundred.
pub fn first(kind: Kind, count: usize) -> Vec<Function> {
    let list = match kind {
        Kind::Postgres => include_str!("postgres.functions"),
        Kind::Mariadb => include_str!("mariadb.functions"),
    };
    list.lines()
        .filter(|line| !line.starts_with('#'))
        .map(|line| line.split_once(' ').unwrap_or((line, line)))
        .map(|(symbol, name)| Function { symbol, name })
        .take(count)
        .collect()
}
