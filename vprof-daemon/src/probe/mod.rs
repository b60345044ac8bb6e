//! The kernel side: loading, attaching, and reading records.
