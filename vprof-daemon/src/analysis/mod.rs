//! Moments, the variance tree, selection and refinement. Pure: no I/O.
