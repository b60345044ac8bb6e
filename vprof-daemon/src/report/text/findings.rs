//! The ranked findings, each with where, why, for whom, how sure and what to change.

use super::phrases::{counted, factor, listed, range, shortened, states};
use super::{Page, count, duration, percent};
use crate::report::{Blocker, CallPath, FactorKind, Finding, Nature, Report};

const INDENT: usize = 3;
/// How many paths, waits and blockers of a finding are shown.
const SHOWN: usize = 3;

pub fn write(page: &mut Page, report: &Report) {
    if !report.findings.is_empty() {
        page.heading("Findings");
    }
    for (index, finding) in report.findings.iter().enumerate() {
        page.hanging(&format!("{}. ", index + 1), &headline(finding));
        page.field(
            INDENT,
            "Cause",
            finding.advice.iter().map(|advice| advice.summary.clone()),
        );
        page.field(INDENT, "Where", places(finding, report));
        page.field(INDENT, "Why", reasons(finding));
        let waits = finding
            .waits
            .iter()
            .take(SHOWN)
            .map(|wait| format!("{} ({})", wait.event, percent(wait.fraction)));
        page.field(INDENT, "Waits for", listed(waits));
        page.field(
            INDENT,
            "Blocked by",
            finding.blockers.iter().take(SHOWN).map(blocker),
        );
        page.field(
            INDENT,
            "Tail",
            finding.tail_share.map(|share| {
                format!(
                    "{} of the extra time in transactions above p99",
                    percent(share)
                )
            }),
        );
        page.field(INDENT, "Evidence", evidence(finding));
        page.field(INDENT, "If steady", prediction(finding, report));
        write_changes(page, report, index);
        page.gap();
    }
}

fn headline(finding: &Finding) -> String {
    let name = match finding.nature {
        Nature::CpuShortage => "Waiting for a CPU".to_owned(),
        _ => factor(finding.kind, &finding.functions),
    };
    let interval = finding
        .interval
        .map(|interval| format!(" (95% interval: {})", range(interval)));
    format!(
        "{name}: {} of the variance{}",
        percent(finding.share),
        interval.unwrap_or_default()
    )
}

fn places(finding: &Finding, report: &Report) -> Vec<String> {
    if finding.nature == Nature::CpuShortage {
        return Vec::new();
    }
    let mut paths: Vec<&CallPath> = finding.paths.iter().collect();
    paths.sort_by(|a, b| b.share.abs().total_cmp(&a.share.abs()));
    let mut lines: Vec<String> = paths
        .iter()
        .take(SHOWN)
        .enumerate()
        .map(|(rank, path)| match (paths.len(), rank) {
            (1, _) => route(path, 0),
            (_, 0) => format!("{}: {}", percent(path.share), route(path, 0)),
            _ => format!(
                "{}: {}",
                percent(path.share),
                route(path, fork(paths[0], path))
            ),
        })
        .collect();
    if paths.len() > SHOWN {
        lines.push(format!(
            "and {}",
            counted((paths.len() - SHOWN) as u64, "more call site")
        ));
    }
    lines.extend(
        report
            .symbols
            .iter()
            .filter(|symbol| finding.functions.contains(&symbol.name))
            .filter_map(|symbol| {
                Some(format!(
                    "{} is at {}:{}",
                    symbol.name,
                    symbol.file.as_ref()?,
                    symbol.line?
                ))
            }),
    );
    lines
}

/// The last call that `path` shares with `first`, if leaving out those before it saves much.
fn fork(first: &CallPath, path: &CallPath) -> usize {
    let shared = first
        .calls
        .iter()
        .zip(&path.calls)
        .take_while(|(a, b)| a == b)
        .count();
    if shared > 3 { shared - 1 } else { 0 }
}

/// The calls from number `from` down, with the inlined functions between them.
fn route(path: &CallPath, from: usize) -> String {
    let mut steps = Vec::from_iter((from > 0).then(|| "…".to_owned()));
    for (index, call) in path.calls.iter().enumerate().skip(from) {
        steps.push(call.clone());
        let inlined = path
            .sites
            .get(index)
            .into_iter()
            .flat_map(|site| &site.inlined);
        steps.extend(inlined.map(|function| format!("{function} (inlined)")));
    }
    let source = path.sites.last().and_then(|site| {
        Some(format!(
            ", called at {}:{}",
            site.file.as_ref()?,
            site.line?
        ))
    });
    steps.join(" > ") + &source.unwrap_or_default()
}

fn reasons(finding: &Finding) -> Vec<String> {
    let variance = listed(states(finding.variance));
    let nature = match (finding.kind, finding.nature) {
        (FactorKind::Covariance, _) if finding.share < 0.0 => {
            Some("when one is slow the other is fast, which steadies latency")
        }
        (FactorKind::Covariance, _) => Some("they are slow in the same transactions"),
        (_, Nature::Pathological) => Some("pathological: some transactions wait"),
        (_, Nature::CpuShortage) => Some("a shortage of CPU, and no function's fault"),
        // The default of a report that does not say.
        (_, Nature::Inherent) if variance.is_none() => None,
        (_, Nature::Inherent) => Some("inherent: some transactions do more work"),
    };
    let time = listed(states(finding.time)).map(|split| match finding.mean_ns {
        0 => format!("its time: {split}"),
        mean => format!("its time, {} a transaction: {split}", duration(mean)),
    });
    let calls = finding.calls.map(|calls| {
        format!(
            "{:.2} calls a transaction; slower calls make {} of its variance, more calls {}",
            calls.per_transaction,
            percent(calls.slower_calls),
            percent(calls.more_calls)
        )
    });
    [
        nature.map(String::from),
        variance.map(|split| format!("its variance: {split}")),
        time,
        calls,
    ]
    .into_iter()
    .flatten()
    .collect()
}

fn blocker(blocker: &Blocker) -> String {
    let mut line = format!(
        "{}: {} (thread {})",
        percent(blocker.fraction),
        blocker.process,
        blocker.tid
    );
    if let Some(age) = blocker.transaction_age_ns {
        line += &format!(", {} into its transaction", duration(age));
    }
    if let Some(idle) = blocker.client_idle_ns.filter(|&idle| idle > 0) {
        line += &format!(", {} of it idle for its client", duration(idle));
    }
    if let Some(statement) = &blocker.statement {
        line += &format!(", running {}", shortened(statement, 240));
    }
    line
}

fn evidence(finding: &Finding) -> Option<String> {
    let carriers = count(finding.effective_transactions.round() as u64);
    let measured = counted(finding.transactions, "transaction");
    if finding.thin_evidence {
        return Some(format!(
            "THIN: it rests on a handful of transactions, about {carriers} of {}; measure for longer",
            count(finding.transactions)
        ));
    }
    (finding.transactions > 0)
        .then(|| format!("{measured}, of which about {carriers} carry the variance"))
}

fn prediction(finding: &Finding, report: &Report) -> Option<String> {
    finding.prediction.map(|predicted| {
        format!(
            "a prediction: standard deviation {} (now {}), p99 {} (now {})",
            duration(predicted.stddev_ns),
            duration(report.latency.stddev_ns),
            duration(predicted.p99_ns),
            duration(report.latency.p99_ns)
        )
    })
}

fn write_changes(page: &mut Page, report: &Report, index: usize) {
    let changes_of = |finding: &'_ Finding| {
        finding
            .advice
            .as_ref()
            .map(|advice| advice.changes.clone())
            .unwrap_or_default()
    };
    let changes = changes_of(&report.findings[index]);
    // Only the first few are searched, so that a file with very many findings renders quickly.
    let earlier = report.findings[..index]
        .iter()
        .take(20)
        .position(|other| changes_of(other) == changes);
    if let Some(earlier) = earlier.filter(|_| !changes.is_empty()) {
        return page.field(
            INDENT,
            "Try",
            [format!("the changes under finding {}", earlier + 1)],
        );
    }
    for change in changes {
        page.field(INDENT, "Try", [change.action]);
        page.field(INDENT, "  price", [change.price]);
    }
}
