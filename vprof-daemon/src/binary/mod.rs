//! Functions and call sites of an ELF file.
