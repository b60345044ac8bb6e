//! Who is granted what, step by step, and the tuning of the threshold.

use std::time::{Duration, Instant};

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use rand_distr::Exp1;
use vprof_remedies::lock::Mode::{Exclusive, Shared};
use vprof_remedies::lock::Status::{Running, Victim, Waiting};
use vprof_remedies::lock::{LockTable, Policy, Threshold, TransactionId, Tuner};

/// A table and its transactions, eldest first.
fn table<const N: usize>(policy: Policy) -> (LockTable<u8>, [TransactionId; N]) {
    let (mut table, now) = (LockTable::new(policy), Instant::now());
    // Begun youngest first, so that the order of ids cannot stand in for age.
    let mut ids = std::array::from_fn(|i| table.begin(now + Duration::from_secs((N - i) as u64)));
    ids.reverse();
    (table, ids)
}

fn finish(table: &mut LockTable<u8>, id: TransactionId) -> Vec<TransactionId> {
    table.finish(id, Instant::now());
    table.take_decided().collect()
}

#[test]
fn age_decides_only_above_the_threshold() {
    // When the lock is freed, two of four locks wait.
    for (policy, by_age) in [
        (Policy::Fcfs, false),
        (Policy::EldestFirst, true),
        (Policy::Vats(Threshold::Fixed(0.49)), true),
        (Policy::Vats(Threshold::Fixed(0.5)), false),
    ] {
        let (mut table, [old, young, holder]) = table(policy);
        table.request(old, 1, Exclusive);
        table.request(young, 2, Exclusive);
        let statuses = [holder, young, old].map(|id| table.request(id, 0, Exclusive));
        assert_eq!(statuses, [Running, Waiting, Waiting]);
        assert_eq!(
            finish(&mut table, holder),
            [if by_age { old } else { young }]
        );
    }
}

#[test]
fn readers_are_granted_alongside_the_eldest() {
    let (mut table, [eldest, writer, reader, holder]) = table(Policy::EldestFirst);
    for (id, mode) in [
        (holder, Exclusive),
        (writer, Exclusive),
        (reader, Shared),
        (eldest, Shared),
    ] {
        table.request(id, 0, mode);
    }
    assert_eq!(finish(&mut table, holder), [reader, eldest]);
    assert_eq!(finish(&mut table, eldest), []);
    assert_eq!(finish(&mut table, reader), [writer]);
}

#[test]
fn readers_do_not_starve_a_writer_and_go_on_if_it_leaves() {
    for policy in [Policy::Fcfs, Policy::EldestFirst] {
        let (mut table, [first, second, writer, late]) = table(policy);
        table.request(first, 0, Shared);
        table.request(second, 0, Shared);
        assert_eq!(table.request(writer, 0, Exclusive), Waiting);
        assert_eq!(table.request(late, 0, Shared), Waiting);
        assert_eq!(finish(&mut table, first), []);
        assert_eq!(finish(&mut table, writer), [late]);
    }
}

#[test]
fn an_upgrade_goes_before_an_elder_writer_and_is_never_weakened() {
    let (mut table, [writer, upgrader, reader]) = table(Policy::EldestFirst);
    table.request(upgrader, 0, Shared);
    table.request(reader, 0, Shared);
    table.request(writer, 0, Exclusive);
    assert_eq!(table.request(upgrader, 0, Exclusive), Waiting);
    assert_eq!(finish(&mut table, reader), [upgrader]);
    assert_eq!(table.request(upgrader, 0, Shared), Running);
    assert_eq!(finish(&mut table, writer), []);
    let other = table.begin(Instant::now());
    assert_eq!(table.request(other, 0, Shared), Waiting);
}

#[test]
fn one_wait_that_closes_two_cycles_costs_the_youngest_of_each() {
    let (mut table, [eldest, a, b]) = table(Policy::Fcfs);
    table.request(eldest, 0, Exclusive);
    for id in [a, b] {
        table.request(id, 1, Shared);
        table.request(id, 0, Shared);
    }
    assert_eq!(table.request(eldest, 1, Exclusive), Waiting);
    assert_eq!(table.take_decided().collect::<Vec<_>>(), [a, b]);
    assert_eq!(table.request(a, 9, Shared), Victim);
    assert_eq!(finish(&mut table, a), []);
    assert_eq!(finish(&mut table, b), [eldest]);
}

/// The part of the last half of a long run in which the threshold was one that `good` accepts.
fn time_well_spent(tuner: &mut Tuner, good: fn(f64) -> bool) -> f64 {
    let mut random = SmallRng::seed_from_u64(3);
    let mut step = || {
        let is_good = good(tuner.threshold());
        let scale = if is_good { 0.001 } else { 0.0015 };
        tuner.observe(Duration::from_secs_f64(
            scale * random.sample::<f64, _>(Exp1),
        ));
        is_good
    };
    let history: Vec<bool> = (0..200_000).map(|_| step()).collect();
    history[100_000..].iter().filter(|good| **good).count() as f64 / 100_000.0
}

#[test]
fn the_tuner_follows_the_threshold_with_the_least_variance() {
    let mut tuner = Tuner::default();
    assert!(time_well_spent(&mut tuner, |threshold| threshold == 0.1) > 0.85);
    assert!(time_well_spent(&mut tuner, |threshold| threshold == 1.0) > 0.85);
    assert!(time_well_spent(&mut tuner, |threshold| threshold < 0.01) > 0.85);
}
