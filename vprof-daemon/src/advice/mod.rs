//! Known causes, and what to change about them.
