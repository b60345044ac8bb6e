//! The answer in one sentence.

use crate::report::text::percent;
use crate::report::{FactorKind, Finding, Nature, Report};

/// A wait is named if it has this part of the finding's blocked time.
const MAIN_WAIT: f64 = 0.5;
/// A share above this would puzzle a reader who has not met negative covariances.
const OFFSET: f64 = 1.05;

pub fn of(report: &Report, is_settled: bool) -> String {
    let Some(best) = report.findings.first() else {
        return match report.latency.count {
            0 => "No transaction has been measured.",
            _ if is_settled => "No function stands out as a cause of variance.",
            _ => "Too few transactions have been measured to name a cause.",
        }
        .to_owned();
    };
    let offset = if best.share > OFFSET {
        " (other parts offset some of it)"
    } else {
        ""
    };
    let caveat = if is_settled { "" } else { ", so far" };
    format!(
        "{} accounts for {} of the variance of latency{offset}{caveat}.",
        cause(best),
        percent(best.share)
    )
}

fn cause(finding: &Finding) -> String {
    let functions = finding.functions.join(" and ");
    let wait = finding
        .waits
        .first()
        .filter(|wait| wait.fraction >= MAIN_WAIT);
    match (finding.kind, finding.nature, wait) {
        (_, Nature::CpuShortage, _) => "Waiting for a CPU".to_owned(),
        (FactorKind::Covariance, ..) => format!("Being slow in {functions} at once"),
        (_, Nature::Pathological, Some(wait)) => format!("Waiting in {functions} ({})", wait.event),
        (_, Nature::Pathological, None) => format!("Waiting in {functions}"),
        (_, Nature::Inherent, _) => format!("Uneven work in {functions}"),
    }
}
