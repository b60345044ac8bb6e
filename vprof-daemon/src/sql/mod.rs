//! Statement fingerprints, free of literals.
