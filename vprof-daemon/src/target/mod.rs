//! Which processes to profile, and which files they map.
