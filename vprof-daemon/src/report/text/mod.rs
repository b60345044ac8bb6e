//! The report as text for a terminal.

mod units;

pub use units::{count, duration, percent, printable};

use super::Report;

/// The whole report, ending in a newline.
pub fn render(report: &Report) -> String {
    let mut lines = vec![
        report.verdict.clone(),
        format!(
            "{} transactions, mean {}, standard deviation {}",
            count(report.latency.count),
            duration(report.latency.mean_ns),
            duration(report.latency.stddev_ns)
        ),
    ];
    for finding in &report.findings {
        lines.push(format!(
            "{:>6}  {}",
            percent(finding.share),
            finding.functions.join(" with ")
        ));
        lines.extend(
            finding
                .paths
                .iter()
                .map(|path| format!("        {}", path.calls.join(" > "))),
        );
    }
    lines.iter().map(|line| printable(line) + "\n").collect()
}
