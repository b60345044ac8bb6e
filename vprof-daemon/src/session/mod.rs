//! One profiling run, from a target to reports.
