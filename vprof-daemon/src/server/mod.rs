//! The page, the report and metrics over HTTP.
