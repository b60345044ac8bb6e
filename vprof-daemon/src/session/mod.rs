//! One run on one target: the loop that reads records, refines the tree and moves the probes.

mod boundaries;
mod intake;
mod marks;
pub mod pacing;
mod planner;
mod render;
mod scouting;
mod start;
mod steer;
mod subject;

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use anyhow::ensure;

pub use start::{Options, describe};

use crate::analysis::{FunctionId, NodeId, Refiner};
use crate::probe::budget::{Allowance, Tick};
use crate::probe::plan::{Plan, Probes};
use crate::target::Target;
use boundaries::Boundaries;
use intake::Intake;
use pacing::{Chore, Meter, daemon_cpu};
use planner::Planner;
use subject::Subject;

/// A window may close, or a new probe prove hot, within this.
const SHORT_TICK: Duration = Duration::from_millis(5);
const LONG_TICK: Duration = Duration::from_millis(40);
/// Waking costs more than anything else that is done between windows.
const DETACHED_TICK: Duration = Duration::from_millis(100);
/// A plan is watched closely for this long.
const PROBATION: Duration = Duration::from_millis(100);
const SHORT_WINDOW: Duration = Duration::from_millis(400);
/// Transactions get this long to finish after a pause is asked for.
const PAUSE_GRACE: Duration = Duration::from_millis(30);
const EXIT_GRACE: Duration = Duration::from_millis(300);
/// Without a transaction for this long, the target counts as idle.
const IDLE_AFTER: Duration = Duration::from_secs(2);
/// The transactions of a round at which the refiner first looks at it.
const FIRST_LOOK: u64 = 30;
const EVENTS_IN_A_TICK: usize = 20_000;
const ROUNDS_KEPT: usize = 100;

/// One round, for the report's history.
struct RoundStart {
    number: u32,
    start_ns: u64,
    probes: usize,
    opened: Vec<FunctionId>,
}

/// A run.
pub struct Session {
    target: Target,
    options: Options,
    subject: Subject,
    boundaries: Boundaries,
    planner: Planner,
    plan: Plan,
    /// The kernel has another plan than `plan`, or `plan` lacks what has been learnt since.
    is_plan_stale: bool,
    admitted_at: Instant,
    attached_at: Instant,
    probes: Probes,
    intake: Intake,
    refiner: Refiner,
    meter: Meter,
    refining: Chore,
    /// How many transactions the refiner had when it last looked.
    refined_at: u64,
    /// How many this round must have for it to look before it is due.
    next_look: u64,
    housekeeping: Chore,
    rounds: VecDeque<RoundStart>,
    renderer: render::Renderer,
    unwatched: Vec<u32>,
    paused_at: Option<Instant>,
    active_at: Instant,
    started: Instant,
    started_unix_ms: u64,
    first_probes: Duration,
    slowest_plan_change: Duration,
}

impl Session {
    pub fn target(&self) -> &Target {
        &self.target
    }

    pub fn is_converged(&self) -> bool {
        self.refiner.is_converged()
    }

    pub fn round(&self) -> u32 {
        self.refiner.round()
    }

    fn now_ns(&self) -> u64 {
        self.started.elapsed().as_nanos() as u64
    }

    /// Whether probes are in place that should soon go, which other work would delay.
    pub fn is_in_short_window(&self) -> bool {
        self.probes.is_attached()
            && self.meter.budget.is_tight()
            && self.attached_at.elapsed() < SHORT_WINDOW
    }

    /// The last transactions of a window are its longest, so judging waits for them.
    fn is_in_short_drain(&self) -> bool {
        self.is_in_short_window() && !self.probes.is_admitting()
    }

    fn sampled_in_round(&self) -> u64 {
        self.intake
            .sampled_in
            .get(&self.round())
            .copied()
            .unwrap_or(0)
    }

    fn is_idle(&self) -> bool {
        self.active_at.elapsed() > IDLE_AFTER
    }

    /// Does what is due, and says how long to wait before the next call.
    pub fn tick(&mut self) -> anyhow::Result<Duration> {
        self.probes.refresh()?;
        let has_caught_up = self.read_events(EVENTS_IN_A_TICK);
        self.account();
        self.meet_requests();
        self.pull_hot_probes()?;
        let allowance = self.allowance();
        // Closing a window comes before thinking, and opening one after.
        if allowance != Allowance::Admit {
            self.close_window(allowance)?;
        }
        if self.paused_at.is_none() && !self.is_in_short_drain() {
            self.scout();
            self.refine();
        }
        if self.housekeeping.when_due(|| ()).is_some() {
            self.keep_house()?;
        }
        if allowance == Allowance::Admit {
            self.open_window()?;
        }
        Ok(if has_caught_up {
            self.rest()
        } else {
            Duration::ZERO
        })
    }

    fn rest(&self) -> Duration {
        let needs_attention = self.admitted_at.elapsed() < PROBATION
            || self.meter.budget.is_tight()
            || !self.probes.is_admitting();
        match self.probes.is_attached() {
            false => DETACHED_TICK,
            true if needs_attention && !self.is_idle() => SHORT_TICK,
            true => LONG_TICK,
        }
    }

    /// Takes out every probe. Transactions in flight get a moment to end, as they are the long ones.
    pub fn finish(&mut self) -> anyhow::Result<()> {
        let began = Instant::now();
        self.close_window(Allowance::Drain)?;
        while self.probes.is_attached() && began.elapsed() < EXIT_GRACE && self.target.is_running()
        {
            std::thread::sleep(SHORT_TICK);
            self.probes.refresh()?;
            self.read_events(EVENTS_IN_A_TICK);
        }
        self.probes.end()?;
        self.read_events(usize::MAX);
        Ok(())
    }

    fn read_events(&mut self, limit: usize) -> bool {
        let Self {
            probes,
            intake,
            subject,
            refiner,
            ..
        } = self;
        probes.read_events(limit, |event, rounds| {
            intake.handle(event, rounds, &mut subject.code, refiner)
        })
    }

    fn account(&mut self) {
        let in_transactions =
            std::mem::take(&mut self.intake.requests.in_transactions_ns) as f64 / 1e9;
        let tick = self.meter.read(&self.target, self.probes.counters());
        // Between windows, silence says nothing about the target.
        if in_transactions > 0.0 || (!self.probes.is_admitting() && !self.is_idle()) {
            self.active_at = Instant::now();
        }
        if self.paused_at.is_none() {
            self.meter.budget.record(Tick {
                in_transactions,
                admitting: self.probes.is_admitting(),
                ..tick
            });
        }
    }

    fn meet_requests(&mut self) {
        let requests = std::mem::take(&mut self.intake.requests);
        self.is_plan_stale |= requests.needs_edges;
        for unknown in requests.unknown_returns {
            self.is_plan_stale |= self.boundaries.learn(&mut self.subject.code, &unknown);
        }
    }

    fn pull_hot_probes(&mut self) -> anyhow::Result<()> {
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

    fn scout(&mut self) {
        if !self.is_converged() && !self.refiner.settings.watching {
            self.intake.scout.look(
                &mut self.subject.code,
                self.refiner.round(),
                self.refiner.awaits_tail(),
            );
        }
    }

    fn refine(&mut self) {
        let (now_ns, remembered) = (self.now_ns(), self.refiner.remembers_from_ns());
        let in_round = self.sampled_in_round();
        let Self {
            refining,
            refiner,
            subject,
            ..
        } = self;
        if self.intake.sampled == self.refined_at {
            return;
        }
        // A round that goes on past its answer spends the next one's budget.

        if !refiner.is_converged() && !self.options.shuffles && in_round >= self.next_look {
            refining.hasten();
        }
        let round = refiner.round();
        let step = || match self.options.shuffles {
            true => refiner.shuffle(&mut subject.code, now_ns, &mut rand::rng()),
            false => refiner.step(&mut subject.code, now_ns),
        };
        if refining.when_due(step).is_some() {
            self.refined_at = self.intake.sampled;
            self.next_look = if self.refiner.round() == round {
                FIRST_LOOK.max(in_round * 3 / 2)
            } else {
                FIRST_LOOK
            };
        }
        if self.refiner.remembers_from_ns() != remembered {
            self.intake.workload.forget_causes();
        }
    }

    fn keep_house(&mut self) -> anyhow::Result<()> {
        let code = &mut self.subject.code;
        code.forget_pointers();
        self.intake.scout.forget();
        ensure!(
            code.adapter.warnings.is_empty() || self.intake.workload.statements.look_like_sql(),
            "the probes see no SQL where this version of the server should have it, so no number can be trusted; time calls of one function with --root instead"
        );
        // Connections that were dropped without a word keep their slots until a detach.
        if self.probes.needs_sweep() && code.adapter.sql.is_some() {
            self.probes.detach()?;
        }
        Ok(())
    }

    fn allowance(&mut self) -> Allowance {
        let is_round_young = !self.is_converged() && self.sampled_in_round() < FIRST_LOOK;
        match self.paused_at {
            None => self
                .meter
                .budget
                .allowance(is_round_young, &mut rand::rng()),
            Some(at) if at.elapsed() < PAUSE_GRACE => Allowance::Drain,
            Some(_) => Allowance::Nothing,
        }
    }

    fn close_window(&mut self, allowance: Allowance) -> anyhow::Result<()> {
        self.probes.stop_admitting()?;
        match allowance {
            Allowance::BoundariesOnly => self.probes.cut_draining_plans()?,
            Allowance::Nothing => self.probes.detach()?,
            _ => self.probes.refresh()?,
        }
        Ok(())
    }

    fn open_window(&mut self) -> anyhow::Result<()> {
        let began = Instant::now();
        let is_new = self.is_plan_stale || self.plan.round != self.refiner.round();
        // A process id can be handed on as soon as its owner has gone.
        if (self.probes.is_admitting() && !is_new) || !self.target.is_running() {
            return Ok(());
        }
        if is_new {
            self.replan()?;
        }
        let (was_attached, cpu) = (self.probes.is_attached(), daemon_cpu());
        let outcome = self.probes.admit(&self.plan);
        if !self.target.is_running() {
            return Ok(self.probes.end()?);
        }
        outcome?;
        log::debug!(
            "{:.3} s: round {} attached in {:?}, {:?} of CPU",
            self.now_ns() as f64 / 1e9,
            self.plan.round,
            began.elapsed(),
            daemon_cpu().saturating_sub(cpu)
        );
        if !was_attached {
            self.attached_at = Instant::now();
            self.meter
                .budget
                .record_attach(daemon_cpu().saturating_sub(cpu).as_secs_f64());
        }
        self.admitted_at = Instant::now();
        self.slowest_plan_change = self.slowest_plan_change.max(began.elapsed());
        Ok(())
    }

    fn replan(&mut self) -> anyhow::Result<()> {
        if self.planner.is_crowded() {
            self.probes.detach()?;
            self.planner.clear();
        }
        let number = self.refiner.round();
        self.plan = self.planner.plan(
            &mut self.subject.code,
            &self.refiner.tree,
            &self.boundaries,
            number,
        );
        self.is_plan_stale = false;
        if self.rounds.back().is_none_or(|last| last.number != number) {
            let (probes, opened) = (
                self.plan.standing.len() + self.plan.timing.len(),
                self.refiner.opened().to_vec(),
            );
            self.rounds.push_back(RoundStart {
                number,
                start_ns: self.now_ns(),
                probes,
                opened,
            });
        }
        if self.rounds.len() > ROUNDS_KEPT {
            self.rounds.pop_front();
            self.intake
                .sampled_in
                .retain(|&round, _| round >= self.rounds[0].number);
        }
        Ok(())
    }
}
