//! What a transaction is, for each kind of target.

pub mod wait_names;
