//! Fingerprints of SQL statements: their shape, without any of their data.
//!
//! The session's quoting modes and client encoding are unknown. Wherever they would decide where
//! a literal ends, the rest of the statement is dropped and `...` stands for it.

mod lexer;
mod shape;
#[cfg(test)]
mod tests;

use lexer::Lexer;
use shape::Shape;

/// Text this long may have been cut by the capture limit of 512 bytes, terminator included.
const POSSIBLY_CUT: usize = 511;

/// Whose lexical rules apply.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Dialect {
    Postgres,
    /// MySQL and MariaDB.
    MySql,
}

/// `text` with `?` for each literal and parameter, `(...)` for each list of them, and no comments.
pub fn fingerprint(text: &[u8], dialect: Dialect) -> String {
    // PostgreSQL's text is a C string. MySQL's has a length, and its literals may hold zeros.
    let text = match dialect {
        Dialect::Postgres => text.split(|&byte| byte == 0).next().unwrap_or(text),
        Dialect::MySql => text,
    };
    let mut lexer = Lexer::new(text, dialect);
    let mut shape = Shape::with_capacity(text.len());
    for token in &mut lexer {
        shape.push(token);
    }
    if text.len() >= POSSIBLY_CUT && !lexer.gave_up() {
        shape.drop_partial_word();
    }
    shape.finish(lexer.gave_up() || text.len() >= POSSIBLY_CUT)
}
