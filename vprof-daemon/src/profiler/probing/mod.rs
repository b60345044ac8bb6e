//! Runs the probes: reads their records, refines their tree, and moves them round by round.

mod boundaries;
mod hot;
mod intake;
mod marks;
mod planner;
mod sockets;
mod start;
mod windows;

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use anyhow::ensure;

use super::clock::{Clock, kernel_ns};
use super::pacing::{Meter, PeriodicTask};
use super::subject::Subject;
use crate::analysis::{FunctionId, Refiner};
use crate::probe::budget::{Allowance, Tick};
use crate::probe::plan::{Plan, Probes};
use crate::target::Target;
use boundaries::Boundaries;
use intake::{Intake, NO_ROUND};
use planner::Planner;

/// Without a transaction for this long, the target counts as idle.
pub(super) const IDLE_AFTER: Duration = Duration::from_secs(2);
/// The transactions of a round at which the refiner first looks at it.
const FIRST_LOOK: u64 = 30;
const EVENTS_IN_A_TICK: usize = 20_000;

/// What the probes are for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Role {
    /// There is no sampler, so they measure everything.
    Alone,
    /// They say where transactions begin and end, and at times confirm what stacks have found.
    Delimiting,
    /// They only confirm, and are absent otherwise.
    Confirming,
}

/// One round, for the report's history.
pub(super) struct RoundStart {
    pub(super) number: u32,
    pub(super) start_ns: u64,
    pub(super) probes: usize,
    pub(super) opened: Vec<FunctionId>,
}

/// What the probes have cost since it was last taken.
#[derive(Clone, Copy, Default)]
pub(super) struct Spending {
    pub(super) attaches: u32,
    pub(super) transactions: u64,
    pub(super) cost_ns: f64,
}

pub(super) struct Probing {
    pub(super) role: Role,
    /// They time the tree's nodes, and not only the root.
    pub(super) is_timing: bool,
    pub(super) probes: Probes,
    pub(super) intake: Intake,
    pub(super) refiner: Refiner,
    pub(super) meter: Meter,
    pub(super) rounds: VecDeque<RoundStart>,
    pub(super) spending: Spending,
    pub(super) slowest_plan_change: Duration,
    target: Target,
    clock: Clock,
    has_budget: bool,
    shuffles: bool,
    boundaries: Boundaries,
    planner: Planner,
    plan: Plan,
    /// The kernel has another plan than `plan`, or `plan` lacks what has been learnt since.
    is_plan_stale: bool,
    admitted_at: Instant,
    attached_at: Instant,
    active_at: Instant,
    refining: PeriodicTask,
    /// How many transactions the refiner had when it last looked.
    refined_at: u64,
    /// How many this round must have for it to look before it is due.
    next_look: u64,
    unwatched: Vec<u32>,
}

impl Probing {
    /// Whether any probe is in the target, or should be.
    pub(super) fn is_active(&self) -> bool {
        self.role != Role::Confirming || self.is_timing || self.probes.is_attached()
    }

    /// 0 until the first.
    pub(super) fn round(&self) -> u32 {
        match self.rounds.back() {
            Some(_) if self.is_timing => self.refiner.round(),
            last => last.map_or(NO_ROUND, |last| last.number),
        }
    }

    pub(super) fn probe_counts(&self) -> (usize, usize) {
        let current = self.plan.standing.len() + self.plan.timing.len();
        (
            if self.is_active() { current } else { 0 },
            self.planner.used(),
        )
    }

    /// Whether each process that it is confined to still runs.
    pub(super) fn are_all_running(&self) -> bool {
        let is_running = |pid: u32| Target::exact(pid).is_ok();
        self.probes.processes().all(is_running)
    }

    pub(super) fn has_blind_spots(&self) -> bool {
        self.boundaries.has_blind_spots
    }

    fn sampled_in_round(&self) -> u64 {
        self.intake
            .sampled_in
            .get(&self.refiner.round())
            .copied()
            .unwrap_or(0)
    }

    pub(super) fn is_idle(&self) -> bool {
        self.active_at.elapsed() > IDLE_AFTER
    }

    /// Begins timing anew, along the leads that `subject` has now.
    pub(super) fn start_timing(&mut self, subject: &mut Subject) {
        match self.rounds.is_empty() {
            true => {
                self.refiner = Refiner::new(
                    subject.root,
                    &[],
                    self.refiner.settings.clone(),
                    &mut subject.code,
                )
            }
            false => self.restart(subject),
        }
        self.go_on_timing();
    }

    /// Puts back the probes of the tree as it is.
    pub(super) fn go_on_timing(&mut self) {
        if !self.is_active() {
            self.meter.read(&self.target, self.probes.counters());
        }
        (self.is_timing, self.is_plan_stale) = (true, true);
        (self.spending, self.active_at) = (Spending::default(), Instant::now());
    }

    /// Takes out all but the root's probes at once. The figures stay.
    pub(super) fn stop_timing(&mut self) -> anyhow::Result<()> {
        (self.is_timing, self.is_plan_stale) = (false, true);
        self.probes.stop_admitting()?;
        match self.role {
            Role::Confirming => Ok(self.probes.end()?),
            _ => Ok(self.probes.cut_draining_plans()?),
        }
    }

    pub(super) fn restart(&mut self, subject: &mut Subject) {
        self.refiner.restart(&mut subject.code, self.clock.now_ns());
        self.intake.workload.forget_causes();
    }

    /// Does what is due, and says how long to wait before the next call.
    pub(super) fn tick(
        &mut self,
        subject: &mut Subject,
        paused_at: Option<Instant>,
    ) -> anyhow::Result<Duration> {
        self.probes.refresh()?;
        let has_caught_up = self.read_events(subject, EVENTS_IN_A_TICK);
        ensure!(
            subject.code.adapter.warnings.is_empty()
                || self.intake.workload.statements.look_like_sql(),
            "the probes see no SQL where this version of the server should have it, so no number can be trusted; time calls of one function with --root instead"
        );
        self.account(paused_at.is_some());
        self.meet_requests(subject);
        self.fall_back_on_hooks()?;
        self.pull_hot_probes(subject)?;
        let allowance = self.allowance(paused_at);
        // Closing a window comes before thinking, and opening one after.
        if allowance != Allowance::Admit {
            self.close_window(allowance)?;
        }
        if self.is_timing && paused_at.is_none() && !self.is_in_short_drain() {
            self.refine(subject);
        }
        if allowance == Allowance::Admit {
            self.open_window(subject)?;
        }
        Ok(if has_caught_up {
            self.rest()
        } else {
            Duration::ZERO
        })
    }

    fn read_events(&mut self, subject: &mut Subject, limit: usize) -> bool {
        self.probes.read_events(limit, |event, rounds| {
            self.intake
                .handle(event, rounds, &mut subject.code, &mut self.refiner)
        })
    }

    fn account(&mut self, is_paused: bool) {
        let requests = &mut self.intake.requests;
        let in_transactions = std::mem::take(&mut requests.in_transactions_ns) as f64 / 1e9;
        let tick = self.meter.read(&self.target, self.probes.counters());
        self.spending.transactions += std::mem::take(&mut requests.transactions);
        self.spending.cost_ns += tick.in_probes * 1e9;
        // Between windows, silence says nothing about the target.
        if in_transactions > 0.0 || (!self.probes.is_admitting() && !self.is_idle()) {
            self.active_at = Instant::now();
        }
        if !is_paused {
            self.meter.budget.record(Tick {
                in_transactions,
                admitting: self.probes.is_admitting(),
                // Beside a sampler, the daemon's time is on that one's account.
                daemon_cpu: if self.role == Role::Alone {
                    tick.daemon_cpu
                } else {
                    0.0
                },
                // The root's probes are held to the sampler's measure: a part of one CPU at least.
                target_load: tick.target_load.max(f64::from(!self.is_timing)),
                ..tick
            });
            self.intake
                .stand_for(kernel_ns(), self.meter.budget.stands_for());
        }
    }

    fn meet_requests(&mut self, subject: &mut Subject) {
        let requests = std::mem::take(&mut self.intake.requests);
        self.is_plan_stale |= requests.needs_edges;
        for unknown in requests.unknown_returns {
            self.is_plan_stale |= self.boundaries.learn(&mut subject.code, &unknown);
        }
    }

    fn refine(&mut self, subject: &mut Subject) {
        let (now_ns, remembered) = (self.clock.now_ns(), self.refiner.remembers_from_ns());
        let (in_round, refiner) = (self.sampled_in_round(), &mut self.refiner);
        if self.intake.sampled == self.refined_at {
            return;
        }
        // Check early: a finished round wastes budget.
        if !refiner.is_converged() && !self.shuffles && in_round >= self.next_look {
            self.refining.hasten();
        }
        let round = refiner.round();
        let step = || match self.shuffles {
            true => refiner.shuffle(&mut subject.code, now_ns, &mut rand::rng()),
            false => refiner.step(&mut subject.code, now_ns),
        };
        if self.refining.when_due(step).is_some() {
            self.refined_at = self.intake.sampled;
            self.next_look = match self.refiner.round() == round {
                true => FIRST_LOOK.max(in_round * 3 / 2),
                false => FIRST_LOOK,
            };
        }
        if self.refiner.remembers_from_ns() != remembered {
            self.intake.workload.forget_causes();
        }
    }

    pub(super) fn keep_house(&mut self, subject: &Subject) -> anyhow::Result<()> {
        self.refiner.expire(self.clock.now_ns());
        // Connections that were dropped without a word keep their slots until a detach.
        if self.probes.needs_sweep() && subject.code.adapter.sql.is_some() {
            self.probes.detach()?;
        }
        Ok(())
    }
}
