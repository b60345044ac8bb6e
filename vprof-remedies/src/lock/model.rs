//! Model checks. The checker fails a schedule in which every thread sleeps, so each scenario
//! that ends shows that no wake-up was lost and no deadlock was missed.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use shuttle::rand::{Rng, thread_rng};
use shuttle::thread;

use super::Mode::{Exclusive, Shared};
use super::{Deadlock, LockManager, Mode, Policy, Threshold};
use crate::sync::explore;

const POLICIES: [Policy; 5] = [
    Policy::Fcfs,
    Policy::EldestFirst,
    Policy::Random { seed: 7 },
    // Crossed in both directions while these scenarios run.
    Policy::Vats(Threshold::Fixed(0.45)),
    Policy::Vats(Threshold::Auto),
];

type Script = Vec<(u8, Mode)>;

/// What each thread has been told that it holds, kept apart from the manager's own books.
#[derive(Default)]
struct Witness(Mutex<Vec<(usize, u8, Mode)>>);

impl Witness {
    fn granted(&self, thread: usize, key: u8, mode: Mode) {
        let mut held = self.0.lock().unwrap();
        for &(other, other_key, other_mode) in held.iter() {
            let conflict = other_key == key && (mode, other_mode) != (Shared, Shared);
            assert!(other == thread || !conflict, "conflicting locks on {key}");
        }
        held.push((thread, key, mode));
    }

    fn releasing(&self, thread: usize) {
        self.0.lock().unwrap().retain(|held| held.0 != thread);
    }
}

/// Runs each script as one transaction, the first eldest, and counts the deadlocks.
fn run(policy: Policy, scripts: Vec<Script>) -> usize {
    let shared = Arc::new((LockManager::new(policy), Witness::default()));
    let epoch = Instant::now();
    let spawn = |(index, script): (usize, Script)| {
        let shared = Arc::clone(&shared);
        thread::spawn(move || {
            let (locks, witness) = &*shared;
            let mut transaction = locks.begin_at(epoch + Duration::from_secs(index as u64));
            let outcome = script.into_iter().try_for_each(|(key, mode)| {
                transaction.lock(key, mode)?;
                witness.granted(index, key, mode);
                Ok::<(), Deadlock>(())
            });
            assert!(index > 0 || outcome.is_ok(), "the eldest was a victim");
            thread::yield_now();
            witness.releasing(index);
            usize::from(outcome.is_err())
        })
    };
    let threads: Vec<_> = scripts.into_iter().enumerate().map(spawn).collect();
    let deadlocks = threads.into_iter().map(|t| t.join().unwrap()).sum();
    assert!(shared.0.state().sleepers.is_empty());
    deadlocks
}

/// Tries every schedule, and gives the most deadlocks that any had.
fn most_deadlocks(policy: Policy, scripts: [Script; 2]) -> usize {
    let most = Arc::new(AtomicUsize::new(0));
    let seen = Arc::clone(&most);
    let scenario = move || {
        seen.fetch_max(run(policy, scripts.to_vec()), SeqCst);
    };
    shuttle::check_dfs(scenario, None);
    most.load(SeqCst)
}

#[test]
fn a_reader_and_a_writer_exclude_each_other_in_every_schedule() {
    let scripts = [vec![(0, Shared)], vec![(0, Exclusive)]];
    assert_eq!(most_deadlocks(POLICIES[4], scripts), 0);
}

#[test]
fn two_upgraders_lose_at_most_one_in_every_schedule() {
    let upgrade = vec![(0, Shared), (0, Exclusive)];
    assert_eq!(most_deadlocks(POLICIES[4], [upgrade.clone(), upgrade]), 1);
}

#[test]
fn opposite_orders_lose_at_most_one_in_every_schedule() {
    let scripts = [0, 1].map(|key| vec![(key, Exclusive), (1 - key, Exclusive)]);
    assert_eq!(most_deadlocks(POLICIES[4], scripts), 1);
}

fn random_mode() -> Mode {
    if thread_rng().gen_bool(0.5) {
        Shared
    } else {
        Exclusive
    }
}

#[test]
fn random_transactions_never_conflict_and_all_finish() {
    for policy in POLICIES {
        explore(1000, move || {
            let step = |_| (thread_rng().gen_range(0..3), random_mode());
            run(policy, (0..5).map(|_| (0..3).map(step).collect()).collect());
        });
    }
}

#[test]
fn locking_in_key_order_is_never_taken_for_a_deadlock() {
    for policy in POLICIES {
        explore(500, move || {
            let script = |_| (0..3).map(|key| (key, random_mode())).collect();
            assert_eq!(run(policy, (0..4).map(script).collect()), 0);
        });
    }
}
