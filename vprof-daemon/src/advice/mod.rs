//! What to change about a known cause. The rules are data: see `rules.toml`.

mod rules;
#[cfg(test)]
mod tests;

use crate::report::{Advice, Blocker, Change, Finding, TargetInfo};
use rules::{RULES, Sign};

/// The part of a finding's blocked time that a rule's wait events must cover.
const DOMINANT: f64 = 0.4;
/// The part of a finding's time, or of its variance, that must be blocked for its waits to count.
const MOSTLY_WAITING: f64 = 0.25;
/// Below this, a holder's idle time is the ordinary round trips of a busy client.
const IDLE_NS: u64 = 1_000_000;

/// The first cause whose signs the finding shows, with the changes that suit this server.
pub fn advise(finding: &Finding, target: &TargetInfo) -> Option<Advice> {
    // A negative covariance steadies latency.
    if finding.share < 0.0 {
        return None;
    }
    let cause = RULES
        .cause
        .iter()
        .find(|cause| cause.sign.iter().any(|sign| shows(finding, target, sign)))?;
    let idle = cause
        .idle_holder
        .as_ref()
        .filter(|_| holder_idles(&finding.blockers));
    let changes = idle
        .map(|_| &RULES.idle_holder_change)
        .into_iter()
        .flatten()
        .chain(&cause.change);
    Some(Advice {
        cause: cause.name.clone(),
        summary: idle.unwrap_or(&cause.summary).clone(),
        changes: changes
            .filter(|change| change.suits(target))
            .map(|change| Change {
                action: change.action.clone(),
                price: change.price.clone(),
            })
            .collect(),
    })
}

fn shows(finding: &Finding, target: &TargetInfo, sign: &Sign) -> bool {
    let is_waiting = finding.time.blocked.max(finding.variance.blocked) >= MOSTLY_WAITING;
    let waited: f64 = finding
        .waits
        .iter()
        .filter(|wait| sign.waits.matches(&wait.event))
        .map(|wait| wait.fraction)
        .sum();
    let blocked: f64 = finding
        .blockers
        .iter()
        .filter(|blocker| sign.blockers.matches(&blocker.process))
        .map(|blocker| blocker.fraction)
        .sum();
    let main_path = finding
        .paths
        .iter()
        .max_by(|a, b| a.share.total_cmp(&b.share));
    let mut functions = main_path
        .into_iter()
        .flat_map(|path| &path.calls)
        .chain(&finding.functions);
    sign.servers.include(target)
        && sign.nature.is_none_or(|nature| nature == finding.nature)
        && sign.waiting.is_none_or(|waiting| waiting == is_waiting)
        && (sign.waits.is_empty() || (is_waiting && waited >= DOMINANT))
        && (sign.blockers.is_empty() || (is_waiting && blocked >= DOMINANT))
        && (sign.functions.is_empty() || functions.any(|function| sign.functions.matches(function)))
}

/// Whether most of the waiting was for transactions that themselves mostly waited for a client.
fn holder_idles(blockers: &[Blocker]) -> bool {
    let idles = |blocker: &&Blocker| match (blocker.client_idle_ns, blocker.transaction_age_ns) {
        (Some(idle), Some(age)) => idle >= IDLE_NS && idle > age / 2,
        _ => false,
    };
    blockers
        .iter()
        .filter(idles)
        .map(|blocker| blocker.fraction)
        .sum::<f64>()
        >= DOMINANT
}
