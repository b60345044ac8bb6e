//! Loads the probes' programs and plans their first round.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use anyhow::{bail, ensure};
use vprof_common::Control;

use super::{Boundaries, Intake, Planner, Probing, Role, Spending};
use crate::analysis::{FunctionId, Refiner, Settings};
use crate::probe::plan::{Plan, Probes};
use crate::probe::{Kernel, KernelOptions};
use crate::profiler::clock::Clock;
use crate::profiler::options::{Options, own_namespace};
use crate::profiler::pacing::{Meter, PeriodicTask};
use crate::profiler::subject::Subject;
use crate::target::Target;
use crate::workload::Workload;

const LEAST_SESSIONS: usize = 1024;
/// Probes that only confirm see little, and can do with less memory.
const LEAST_CONFIRMING_SESSIONS: usize = 128;
const CONFIRMING_RING_BYTES: u32 = 2 << 20;
/// Beside a sampler, probes get what it leaves of the budget, within these parts of the whole.
const PART_OF_BUDGET: [f64; 2] = [0.1, 0.5];

fn left_by_sampler(budget: f64, samplers_overhead: f64) -> f64 {
    (budget - samplers_overhead).clamp(PART_OF_BUDGET[0] * budget, PART_OF_BUDGET[1] * budget)
}

fn kernel_options(
    target: &Target,
    options: &Options,
    role: Role,
    is_multiprocess: bool,
) -> KernelOptions {
    let threads = target.thread_count();
    let is_confined = role == Role::Confirming && options.budget.is_some();
    let sessions = match is_confined {
        true if is_multiprocess => LEAST_CONFIRMING_SESSIONS,
        true => (threads + threads / 4).max(LEAST_CONFIRMING_SESSIONS),
        false => (2 * threads).max(LEAST_SESSIONS),
    };
    // The more threads a target has, the longer they, and attaching, can keep vprofd from reading.
    let ring_bytes = match is_confined {
        true => CONFIRMING_RING_BYTES,
        false => (threads << 16).next_power_of_two().clamp(8 << 20, 32 << 20) as u32,
    };
    KernelOptions {
        links: options.links,
        sessions: options.max_sessions.unwrap_or(sessions as u32),
        ring_bytes: options.ring_bytes.unwrap_or(ring_bytes),
    }
}

impl Probing {
    /// Keeps both instruments together within one budget.
    pub(in crate::profiler) fn share_budget(&mut self, budget: f64, samplers_overhead: f64) {
        (self.meter.budget).set_limit(left_by_sampler(budget, samplers_overhead));
    }

    /// Sets no probe yet.
    pub(in crate::profiler) fn load(
        target: &Target,
        subject: &mut Subject,
        options: &Options,
        role: Role,
        clock: Clock,
    ) -> anyhow::Result<Self> {
        ensure!(
            !target.has_shadow_stack(),
            "{} runs with CET shadow stacks, and a probe would kill it; restart it without \
             glibc.cpu.hwcaps=SHSTK in GLIBC_TUNABLES",
            target.executable.display()
        );
        if let Some(refusal) = subject.code.adapter.refusal_of_probes() {
            bail!(refusal);
        }
        let mut boundaries =
            Boundaries::new(&mut subject.code, subject.root, target.has_seccomp())?;
        boundaries.watch(&mut subject.code, &subject.watched, &[])?;
        let adapter = &subject.code.adapter;
        let kernel = Kernel::load(kernel_options(
            target,
            options,
            role,
            adapter.is_multiprocess(),
        ))?;
        let (costs, (namespace_device, namespace_inode)) = (kernel.costs(), own_namespace());
        let control = Control {
            dialect: adapter.dialect,
            layout: adapter.layout,
            namespace_device,
            namespace_inode,
            ..Control::default()
        };
        let probes = Probes::new(
            kernel,
            (!adapter.is_multiprocess()).then_some(target.pid),
            control,
        )?;
        let budget = options.budget.map(|budget| match role {
            Role::Alone => budget,
            Role::Confirming | Role::Delimiting => left_by_sampler(budget, 0.0),
        });
        let mut intake = Intake::new(
            Workload::new(adapter.sql),
            options.kind.clone(),
            clock.started_at,
        );
        intake.hot.is_lenient = budget.is_none();
        intake.delimited = (role != Role::Confirming).then(Vec::new);
        let watched: Vec<FunctionId> = subject
            .watched
            .iter()
            .map(|namesakes| namesakes[0])
            .collect();
        let settings = Settings {
            top_k: options.top_k,
            min_share: options.min_share,
            watching: !watched.is_empty(),
            hit_cost_ns: costs.emulated_ns.into(),
        };
        let mut probing = Self {
            role,
            is_timing: role == Role::Alone,
            meter: Meter::new(budget, target, adapter.is_multiprocess(), &probes),
            probes,
            intake,
            refiner: Refiner::new(subject.root, &watched, settings, &mut subject.code),
            rounds: VecDeque::new(),
            spending: Spending::default(),
            slowest_plan_change: Duration::ZERO,
            target: target.clone(),
            clock,
            has_budget: budget.is_some(),
            shuffles: options.shuffles,
            boundaries,
            planner: Planner::new(costs),
            plan: Plan::default(),
            is_plan_stale: true,
            admitted_at: Instant::now(),
            attached_at: Instant::now(),
            active_at: Instant::now(),
            refining: PeriodicTask::new(
                Duration::from_millis(100),
                500,
                Duration::from_millis(500),
            ),
            refined_at: 0,
            next_look: 0,
            unwatched: Vec::new(),
        };
        // The tree's own probes would also time the calls between requests.
        if !watched.is_empty() {
            probing.delimit_at_sockets(&subject.code);
        }
        Ok(probing)
    }

    /// Attaches the first plan, if it has one from the start.
    pub(in crate::profiler) fn go_live(
        &mut self,
        subject: &mut Subject,
        is_paused: bool,
    ) -> anyhow::Result<()> {
        // What starting up has cost is not the probes'.
        self.meter.read(&self.target, self.probes.counters());
        self.active_at = Instant::now();
        match self.is_active() && !is_paused {
            true => self.open_window(subject),
            false => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn probes_and_sampler_together_stay_within_the_budget() {
        assert_eq!(left_by_sampler(0.02, 0.001), 0.01);
        for sampler in [0.0, 0.012, 0.018] {
            assert!(sampler + left_by_sampler(0.02, sampler) < 0.02001);
        }
    }
}
