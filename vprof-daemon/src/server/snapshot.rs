//! One published report, and its renderings.

use std::sync::OnceLock;

use axum::body::Bytes;

use crate::report::{Report, metrics};

/// Each rendering is made at most once, when the first client asks for it.
pub struct Snapshot {
    pub report: Report,
    json: OnceLock<Bytes>,
    metrics: OnceLock<Bytes>,
    page: OnceLock<Bytes>,
}

impl Snapshot {
    /// Renders nothing yet.
    pub fn new(report: Report) -> Snapshot {
        Snapshot {
            report,
            json: OnceLock::new(),
            metrics: OnceLock::new(),
            page: OnceLock::new(),
        }
    }

    /// The report as one line of JSON.
    pub fn json(&self) -> Bytes {
        let render = || serde_json::to_vec(&self.report).expect("a report has only string keys");
        self.json.get_or_init(|| render().into()).clone()
    }

    /// The report as Prometheus text.
    pub fn metrics(&self) -> Bytes {
        let render = || metrics::render(&self.report).into();
        self.metrics.get_or_init(render).clone()
    }

    /// The page, as `render` makes it the first time.
    pub fn page(&self, render: impl FnOnce(&Report) -> String) -> Bytes {
        let render = || render(&self.report).into();
        self.page.get_or_init(render).clone()
    }
}
