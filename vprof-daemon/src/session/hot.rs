//! Takes out probes that have landed in a tight loop.

use super::Session;
use super::subject::Subject;
use crate::analysis::NodeId;

impl Session {
    pub(super) fn pull_hot_probes(&mut self) -> anyhow::Result<()> {
        let hot = self.intake.hot.take();
        if hot.is_empty() {
            return Ok(());
        }
        let (culprits, now_ns) = (
            self.planner.culprits(&hot, &self.refiner.tree),
            self.now_ns(),
        );
        if culprits.has_moved || !culprits.calls.is_empty() || !culprits.parents.is_empty() {
            self.refiner.pull(
                &culprits.calls,
                &culprits.parents,
                &mut self.subject.code,
                now_ns,
            );
            // Without a budget every transaction is to be counted, so there may be no gap.
            match self.options.budget.is_none() && self.probes.is_admitting() {
                true => self.open_window()?,
                false => self.probes.stop_admitting()?,
            }
        }
        self.probes.cut_draining_plans()?;
        let watched: Vec<u32> = culprits
            .watched
            .into_iter()
            .filter(|node| !self.unwatched.contains(node))
            .collect();
        if !watched.is_empty() && self.options.budget.is_some() {
            self.unwatch(&watched)?;
        }
        Ok(())
    }

    fn unwatch(&mut self, nodes: &[u32]) -> anyhow::Result<()> {
        let (ids, now_ns): (Vec<NodeId>, u64) = (
            nodes.iter().map(|&node| NodeId(node)).collect(),
            self.now_ns(),
        );
        let Subject {
            code,
            watched,
            warnings,
            ..
        } = &mut self.subject;
        self.probes.detach()?;
        self.probes.forget_returns()?;
        self.planner.clear();
        self.unwatched.extend(nodes);
        self.boundaries.forget_exits();
        self.boundaries.watch(code, watched, &self.unwatched)?;
        self.refiner.pull(&ids, &[], code, now_ns);
        for function in ids.iter().filter_map(|&id| self.refiner.tree[id].function) {
            warnings.push(format!(
                "{} runs in a tight loop, where probes would cost more than it does, so it is no longer timed. Watch its caller, or pass --budget off.",
                code.name(function).text
            ));
        }
        Ok(())
    }
}
