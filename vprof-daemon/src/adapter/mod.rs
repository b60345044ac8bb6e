//! What a transaction is, for each kind of target.
