//! Checks steering requests before they reach the profiler.

use std::time::{Duration, Instant};

use crate::report::{Report, Steering, TreeNode};

const MAX_TOP_K: usize = 100;
/// The channel to the profiler has no bound of its own.
pub const MAX_PER_SECOND: u32 = 20;

/// Says what is wrong with `request`, given the latest report.
pub fn validate(request: &Steering, report: &Report) -> Result<(), String> {
    match request {
        Steering::Open { node } | Steering::Stop { node } if !contains(&report.tree, *node) => {
            Err(format!("the tree has no node {node}"))
        }
        Steering::Select { top_k, .. } if !(1..=MAX_TOP_K).contains(top_k) => {
            Err(format!("top_k must be from 1 to {MAX_TOP_K}"))
        }
        Steering::Select { min_share, .. } if !(0.0..=1.0).contains(min_share) => {
            Err("min_share must be a fraction from 0 to 1".into())
        }
        Steering::Focus { kind: Some(id) } if !report.mix.kinds.iter().any(|k| k.id == *id) => {
            Err("no kind of transaction has that id: see mix.kinds in the report".into())
        }
        _ => Ok(()),
    }
}

fn contains(node: &TreeNode, id: u32) -> bool {
    node.id == id || node.children.iter().any(|child| contains(child, id))
}

/// Counts the requests of the current second.
#[derive(Default)]
pub struct Throttle {
    since: Option<Instant>,
    admitted: u32,
}

impl Throttle {
    /// Whether one more request may pass at `now`.
    pub fn admit(&mut self, now: Instant) -> bool {
        if self.since.is_none_or(|t| now - t >= Duration::from_secs(1)) {
            self.since = Some(now);
            self.admitted = 0;
        }
        self.admitted = self.admitted.saturating_add(1);
        self.admitted <= MAX_PER_SECOND
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_burst_is_cut_off_until_the_next_second() {
        let (mut throttle, start) = (Throttle::default(), Instant::now());
        assert_eq!((0..100).filter(|_| throttle.admit(start)).count(), 20);
        assert!(throttle.admit(start + Duration::from_secs(1)));
    }
}
