//! What became of each finding. Shares cannot be compared, since removing one cause raises the
//! shares of all the others; the variance that a finding contributes can.

use serde::Serialize;

use super::precision::Error;
use super::{Change, Figure};
use crate::report::{FactorKind, Finding, Interval, Nature, Report, TreeNode};

/// The best findings of each run that are compared.
const COMPARED: usize = 50;
/// Fewer effective transactions than this show no change.
const ANECDOTE: f64 = 3.0;

/// A factor that is a finding in at least one run.
#[derive(Clone, Debug, Serialize)]
pub struct FindingChange {
    pub kind: FactorKind,
    pub functions: Vec<String>,
    /// It is the wait for a CPU, anywhere below the root that `functions` names.
    pub cpu_shortage: bool,
    /// None if that run did not time it.
    pub before: Option<Presence>,
    pub after: Option<Presence>,
    /// Of the variance that it contributes, after over before.
    pub ratio: Option<f64>,
    pub interval: Option<Interval>,
    pub change: Change,
}

/// A factor in one run.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Presence {
    pub share: f64,
    pub interval: Option<Interval>,
    /// Its share of that run's variance, in square nanoseconds.
    pub variance: f64,
    /// It rests on a transaction or two, which any stall of the machine can be.
    #[serde(skip)]
    is_anecdote: bool,
}

impl Presence {
    fn error(&self) -> Error {
        if self.is_anecdote {
            return Error(f64::INFINITY);
        }
        Error(self.interval.map_or(0.0, |[low, high]| {
            ((high - low) / 2.0 / self.share).abs().ln_1p()
        }))
    }
}

pub fn compare(
    before: &Report,
    after: &Report,
    total: &Figure,
    total_error: Error,
) -> Vec<FindingChange> {
    let old = before.findings.iter().take(COMPARED);
    let new = after
        .findings
        .iter()
        .take(COMPARED)
        .filter(|finding| !before.findings.iter().any(|other| is_same(finding, other)));
    old.chain(new)
        .map(|finding| {
            let (old, new) = (
                presence(finding, before, total.before),
                presence(finding, after, total.after),
            );
            let error = old
                .iter()
                .chain(&new)
                .map(Presence::error)
                .fold(total_error, Error::and);
            // What a run did not time is taken to be at most its whole variance.
            let size = |presence: Option<Presence>, whole: f64| {
                presence.map_or(whole, |presence| presence.variance.abs().max(1.0))
            };
            let figure = Figure::new(
                size(old, total.before),
                size(new, total.after),
                error,
                total.tolerance,
            );
            let steadies = old.iter().chain(&new).any(|presence| presence.share < 0.0);
            let in_both = old.is_some() && new.is_some() && !steadies;
            FindingChange {
                kind: finding.kind,
                functions: finding.functions.clone(),
                cpu_shortage: finding.nature == Nature::CpuShortage,
                before: old,
                after: new,
                ratio: figure.ratio.filter(|_| in_both),
                interval: figure.interval.filter(|_| in_both),
                change: match figure.change {
                    Change::Better if old.is_some() && !steadies => Change::Better,
                    Change::Worse if new.is_some() && !steadies => Change::Worse,
                    _ => Change::Unclear,
                },
            }
        })
        .collect()
}

fn is_same(one: &Finding, other: &Finding) -> bool {
    one.kind == other.kind
        && (one.nature == Nature::CpuShortage) == (other.nature == Nature::CpuShortage)
        && (one.functions == other.functions
            || one.functions.iter().eq(other.functions.iter().rev()))
}

/// A factor's figures from a run's findings or, where it is none, from its tree.
fn presence(factor: &Finding, report: &Report, variance: f64) -> Option<Presence> {
    let found = report.findings.iter().find(|other| is_same(factor, other));
    let (share, interval) = match (found, &factor.functions[..]) {
        (Some(found), _) => (found.share, found.interval),
        (None, [function]) if factor.nature != Nature::CpuShortage => {
            (share_in(&report.tree, function, factor.kind)?, None)
        }
        (None, _) => return None,
    };
    Some(Presence {
        share,
        interval,
        variance: share * variance,
        is_anecdote: found
            .is_some_and(|found| (1.0..ANECDOTE).contains(&found.effective_transactions)),
    })
}

/// Summed over call sites; a recursive call is already in its caller's share.
fn share_in(node: &TreeNode, function: &str, kind: FactorKind) -> Option<f64> {
    match kind {
        FactorKind::Variance if node.function == function => Some(node.share),
        FactorKind::Body if node.function == function => node.body.as_ref().map(|body| body.share),
        _ => node
            .children
            .iter()
            .filter_map(|child| share_in(child, function, kind))
            .reduce(|sum, share| sum + share),
    }
}
