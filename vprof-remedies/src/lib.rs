//! Remedies for latency variance.
