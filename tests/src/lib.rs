//! Servers, loads and fixtures for tests and benchmarks.
