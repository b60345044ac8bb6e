//! The paper's theorem, by simulation of the real lock table: for any menu of ages and arrivals,
//! and i.i.d. remaining times, no policy has a lower expected L2 norm than eldest first.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use rand_distr::{Exp1, Pareto};
use vprof_remedies::lock::{LockTable, Mode, Policy, Status, Threshold};

const TRANSACTIONS: usize = 24;
const DRAWS: u64 = 150;

struct Arrival {
    at: f64,
    age: f64,
}

fn menu(seed: u64, mean_gap: f64, oldest: f64) -> Vec<Arrival> {
    let mut random = SmallRng::seed_from_u64(seed);
    let mut at = oldest;
    let arrival = |_| {
        at += mean_gap * random.sample::<f64, _>(Exp1);
        let age = oldest * random.random::<f64>();
        Arrival { at, age }
    };
    (0..TRANSACTIONS).map(arrival).collect()
}

/// Each has a mean of 1.
const REMAINING_TIMES: [fn(&mut SmallRng) -> f64; 4] = [
    |_| 1.0,
    |random| random.sample(Exp1),
    |random| if random.random_bool(0.1) { 5.5 } else { 0.5 },
    |random| random.sample(Pareto::new(0.6, 2.5).unwrap()),
];

/// Serves the menu from one exclusive lock. `remaining` is given the transaction's place in the
/// menu and its place in the order of service.
fn l2_norm(policy: Policy, menu: &[Arrival], remaining: impl Fn(usize, usize) -> f64) -> f64 {
    let epoch = Instant::now();
    let instant = |time| epoch + Duration::from_secs_f64(time);
    let mut table = LockTable::new(policy);
    let mut places = HashMap::new();
    let mut arrivals = menu.iter().enumerate().peekable();
    let (mut holder, mut served, mut squares) = (None, 0, 0.0);
    while served < menu.len() {
        let free_at = holder.map_or(f64::INFINITY, |(_, until)| until);
        if let Some((place, arrival)) = arrivals.next_if(|(_, next)| next.at < free_at) {
            let id = table.begin(instant(arrival.at - arrival.age));
            places.insert(id, place);
            if table.request(id, (), Mode::Exclusive) == Status::Running {
                assert!(holder.is_none());
                holder = Some((id, arrival.at + remaining(place, served)));
            }
        } else {
            let (id, now) = holder.unwrap();
            let arrival = &menu[places[&id]];
            squares += (now - arrival.at + arrival.age).powi(2);
            served += 1;
            table.finish(id, instant(now));
            let next = table.take_decided().next();
            holder = next.map(|id| (id, now + remaining(places[&id], served)));
        }
    }
    squares.sqrt()
}

fn rivals(seed: u64) -> [Policy; 5] {
    [
        Policy::Fcfs,
        Policy::Random { seed },
        Policy::Vats(Threshold::Fixed(0.7)),
        Policy::Vats(Threshold::Fixed(0.0)),
        Policy::Vats(Threshold::Auto),
    ]
}

fn draw(distribution: fn(&mut SmallRng) -> f64, seed: u64) -> [f64; TRANSACTIONS] {
    let mut random = SmallRng::seed_from_u64(1000 + seed);
    std::array::from_fn(|_| distribution(&mut random))
}

/// The proof's coupling: the n-th to be served takes the n-th draw. Then eldest first must win
/// every single time, which leaves no room for chance.
#[test]
fn under_the_proofs_coupling_no_policy_ever_beats_eldest_first() {
    for distribution in REMAINING_TIMES {
        for seed in 0..DRAWS {
            let menu = menu(seed, [0.2, 1.0, 2.0][seed as usize % 3], (seed % 20) as f64);
            let times = draw(distribution, seed);
            let norm = |policy| l2_norm(policy, &menu, |_, served| times[served]);
            let eldest = norm(Policy::EldestFirst);
            for rival in rivals(seed) {
                assert!(eldest <= norm(rival) + 1e-6, "{rival:?}, seed {seed}");
            }
        }
    }
}

/// Without the coupling each transaction keeps its own draw, and only the means can be compared.
#[test]
fn eldest_first_has_the_lowest_expected_l2_norm() {
    for (kind, distribution) in REMAINING_TIMES.into_iter().enumerate() {
        for mean_gap in [0.2, 0.7] {
            let menu = menu(kind as u64, mean_gap, 20.0);
            let mut excess = [const { Vec::new() }; 5];
            for seed in 0..DRAWS {
                let times = draw(distribution, seed);
                let norm = |policy| l2_norm(policy, &menu, |place, _| times[place]);
                let eldest = norm(Policy::EldestFirst);
                for (excess, rival) in excess.iter_mut().zip(rivals(seed)) {
                    excess.push(norm(rival) - eldest);
                }
            }
            let [fcfs, random, high_threshold, always, auto] = excess.map(mean_and_error);
            let case = format!("distribution {kind}, gap {mean_gap}");
            for (mean, error) in [fcfs, random] {
                assert!(mean > 2.0 * error, "{case}: {mean} ± {error}");
            }
            assert!(high_threshold.0 >= -3.0 * high_threshold.1, "{case}");
            assert_eq!([always.0, auto.0], [0.0; 2], "{case}");
        }
    }
}

fn mean_and_error(values: Vec<f64>) -> (f64, f64) {
    let count = values.len() as f64;
    let mean = values.iter().sum::<f64>() / count;
    let variance = values.iter().map(|v| (v - mean).powi(2)).sum::<f64>() / (count - 1.0);
    (mean, (variance / count).sqrt())
}
