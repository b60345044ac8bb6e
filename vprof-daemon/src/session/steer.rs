//! Carries out what the user asks of a running refinement.

use std::time::Instant;

use super::Session;
use crate::analysis::NodeId;
use crate::report::Steering;

impl Session {
    /// The probes follow on the next tick.
    pub fn steer(&mut self, steering: Steering) {
        let now_ns = self.now_ns();
        let (refiner, code) = (&mut self.refiner, &mut self.subject.code);
        match steering {
            Steering::Open { node } => refiner.force_open(NodeId(node), code, now_ns),
            Steering::Stop { node } => refiner.stop_at(NodeId(node), code, now_ns),
            Steering::Select { top_k, min_share } => {
                (refiner.settings.top_k, refiner.settings.min_share) = (top_k, min_share)
            }
            Steering::Pause => self.paused_at = self.paused_at.or(Some(Instant::now())),
            Steering::Resume => self.paused_at = None,
            Steering::Focus { kind } => {
                self.intake.focus = kind;
                self.steer(Steering::Restart);
            }
            Steering::Restart => {
                refiner.restart(code, now_ns);
                self.intake.workload.forget_causes();
            }
        }
    }
}
