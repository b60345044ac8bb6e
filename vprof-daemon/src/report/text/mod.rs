//! The report as text for a terminal.

mod findings;
mod page;
pub(crate) mod phrases;
mod summary;
mod tree;
mod units;
mod workload;

pub(crate) use page::{Align, Page};
pub use units::{count, duration, percent, printable};

use super::Report;

/// The whole report, the answer first, in lines of at most 100 columns where words allow.
pub fn render(report: &Report) -> String {
    let mut page = Page::default();
    summary::write(&mut page, report);
    findings::write(&mut page, report);
    tree::write(&mut page, report);
    workload::write(&mut page, report);
    summary::write_notes(&mut page, report);
    page.finish()
}
