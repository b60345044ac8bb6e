//! Who holds and who waits: every decision of the lock manager, with no threads and no clock.

use std::collections::{HashMap, HashSet};
use std::hash::Hash;
use std::time::Instant;

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use super::{Mode, Policy, Threshold, Tuner};

/// A transaction in a [`LockTable`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct TransactionId(u64);

/// Where a transaction stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    /// It holds every lock that it has asked for.
    Running,
    /// Its last request is queued.
    Waiting,
    /// Its last request was refused to break a deadlock; it can only finish.
    Victim,
}

#[derive(Clone, Copy)]
struct Request {
    id: TransactionId,
    mode: Mode,
}

#[derive(Default)]
struct Queue {
    holders: Vec<Request>,
    /// In order of arrival.
    waiters: Vec<Request>,
}

impl Queue {
    fn held_by(&self, id: TransactionId) -> Option<usize> {
        self.holders.iter().position(|holder| holder.id == id)
    }

    fn admits(&self, request: Request) -> bool {
        self.holders.iter().all(|holder| {
            holder.id == request.id || (holder.mode, request.mode) == (Mode::Shared, Mode::Shared)
        })
    }
}

struct Entry<K> {
    birth: Instant,
    held: Vec<K>,
    awaited: Option<K>,
    victim: bool,
}

/// The lock manager's state machine, for engines with a scheduler of their own and for
/// simulations. No call blocks. Methods panic when given a transaction that has finished.
pub struct LockTable<K> {
    policy: Policy,
    queues: HashMap<K, Queue>,
    transactions: HashMap<TransactionId, Entry<K>>,
    next_id: u64,
    held: usize,
    waiting: usize,
    decided: Vec<TransactionId>,
    tuner: Tuner,
    random: SmallRng,
}

impl<K: Clone + Eq + Hash> LockTable<K> {
    /// An empty table.
    pub fn new(policy: Policy) -> Self {
        let seed = match policy {
            Policy::Random { seed } => seed,
            _ => 0,
        };
        Self {
            policy,
            queues: HashMap::new(),
            transactions: HashMap::new(),
            next_id: 0,
            held: 0,
            waiting: 0,
            decided: Vec::new(),
            tuner: Tuner::default(),
            random: SmallRng::seed_from_u64(seed),
        }
    }

    /// Adds a transaction whose age counts from `birth`.
    pub fn begin(&mut self, birth: Instant) -> TransactionId {
        let id = TransactionId(self.next_id);
        self.next_id += 1;
        let entry = Entry {
            birth,
            held: Vec::new(),
            awaited: None,
            victim: false,
        };
        self.transactions.insert(id, entry);
        id
    }

    /// Where the transaction stands now.
    pub fn status(&self, id: TransactionId) -> Status {
        let entry = &self.transactions[&id];
        match (entry.victim, &entry.awaited) {
            (true, _) => Status::Victim,
            (false, Some(_)) => Status::Waiting,
            (false, None) => Status::Running,
        }
    }

    /// Asks for a lock. A transaction that is not running is left as it is.
    pub fn request(&mut self, id: TransactionId, key: K, mode: Mode) -> Status {
        if self.status(id) != Status::Running {
            return self.status(id);
        }
        let queue = self.queues.entry(key.clone()).or_default();
        if (queue.held_by(id)).is_some_and(|index| queue.holders[index].mode >= mode) {
            return Status::Running;
        }
        queue.waiters.push(Request { id, mode });
        self.waiting += 1;
        self.entry(id).awaited = Some(key.clone());
        self.schedule(&key);

        // Only a new wait can close a cycle, but it can close several.
        while let Some(cycle) = self.cycle_through(id) {
            let youngest = cycle.into_iter().max_by_key(|id| self.seniority(*id));
            let victim = youngest.unwrap_or(id);
            self.entry(victim).victim = true;
            self.decided.push(victim);
            self.withdraw(victim);
        }
        self.decided.retain(|decided| *decided != id);
        self.status(id)
    }

    /// Ends the transaction at `now`: withdraws its request and releases its locks.
    pub fn finish(&mut self, id: TransactionId, now: Instant) {
        let completed = self.status(id) == Status::Running;
        if completed && self.policy == Policy::Vats(Threshold::Auto) {
            let birth = self.entry(id).birth;
            self.tuner.observe(now.saturating_duration_since(birth));
        }
        self.withdraw(id);
        for key in std::mem::take(&mut self.entry(id).held) {
            self.queue(&key).holders.retain(|holder| holder.id != id);
            self.held -= 1;
            self.schedule(&key);
        }
        self.decided.retain(|decided| *decided != id);
        self.transactions.remove(&id);
    }

    /// The transactions that have stopped waiting since the last call, granted or refused.
    pub fn take_decided(&mut self) -> impl Iterator<Item = TransactionId> + '_ {
        self.decided.drain(..)
    }

    fn entry(&mut self, id: TransactionId) -> &mut Entry<K> {
        (self.transactions.get_mut(&id)).expect("the transaction has not finished")
    }

    fn queue(&mut self, key: &K) -> &mut Queue {
        (self.queues.get_mut(key)).expect("a key that is held or awaited has a queue")
    }

    /// Lower is elder.
    fn seniority(&self, id: TransactionId) -> (Instant, TransactionId) {
        (self.transactions[&id].birth, id)
    }

    fn withdraw(&mut self, id: TransactionId) {
        if let Some(key) = self.entry(id).awaited.take() {
            self.queue(&key).waiters.retain(|waiter| waiter.id != id);
            self.waiting -= 1;
            self.schedule(&key);
        }
    }

    /// Grants the first waiter if it fits, and those compatible with it. While the first does
    /// not fit nobody passes it, or readers would starve a writer.
    fn schedule(&mut self, key: &K) {
        let Some(first) = self.first_waiter(key) else {
            if self.queues[key].holders.is_empty() {
                self.queues.remove(key);
            }
            return;
        };
        if !self.queues[key].admits(first) {
            return;
        }
        let mut waiters = std::mem::take(&mut self.queue(key).waiters);
        waiters.retain(|waiter| {
            let both_shared = (first.mode, waiter.mode) == (Mode::Shared, Mode::Shared);
            let granted = waiter.id == first.id || both_shared;
            if granted {
                self.grant(key, *waiter);
            }
            !granted
        });
        self.queue(key).waiters = waiters;
    }

    fn grant(&mut self, key: &K, request: Request) {
        let queue = self.queue(key);
        if let Some(index) = queue.held_by(request.id) {
            queue.holders[index].mode = request.mode;
        } else {
            queue.holders.push(request);
            self.entry(request.id).held.push(key.clone());
            self.held += 1;
        }
        self.entry(request.id).awaited = None;
        self.waiting -= 1;
        self.decided.push(request.id);
    }

    fn first_waiter(&mut self, key: &K) -> Option<Request> {
        let queue = &self.queues[key];
        let mut waiters = queue.waiters.iter().copied();
        if queue.waiters.len() < 2 {
            return waiters.next();
        }
        // No writer can be served before an upgrader, which holds the lock already.
        if let Some(upgrade) = (waiters.clone()).find(|waiter| queue.held_by(waiter.id).is_some()) {
            return Some(upgrade);
        }
        let contention = self.waiting as f64 / (self.waiting + self.held) as f64;
        let by_age = match self.policy {
            Policy::Random { .. } => {
                return waiters.nth(self.random.random_range(0..queue.waiters.len()));
            }
            Policy::Fcfs => false,
            Policy::EldestFirst => true,
            Policy::Vats(Threshold::Fixed(threshold)) => contention > threshold,
            Policy::Vats(Threshold::Auto) => contention > self.tuner.threshold(),
        };
        if by_age {
            waiters.min_by_key(|waiter| self.seniority(waiter.id))
        } else {
            waiters.next()
        }
    }

    /// A waiter waits for the key's holders, directly or behind a writer that does. The order
    /// of the queue plays no part, so a policy may change it freely.
    fn blockers(&self, id: TransactionId) -> impl Iterator<Item = TransactionId> {
        (self.transactions[&id].awaited.iter())
            .flat_map(|key| &self.queues[key].holders)
            .map(|holder| holder.id)
            .filter(move |holder| *holder != id)
    }

    fn cycle_through(&self, start: TransactionId) -> Option<Vec<TransactionId>> {
        self.transactions[&start].awaited.as_ref()?;
        let mut seen = HashSet::new();
        let mut path = vec![(start, self.blockers(start))];
        while let Some((_, blockers)) = path.last_mut() {
            match blockers.next() {
                Some(next) if next == start => {
                    return Some(path.iter().map(|(id, _)| *id).collect());
                }
                Some(next) if seen.insert(next) => path.push((next, self.blockers(next))),
                Some(_) => {}
                None => drop(path.pop()),
            }
        }
        None
    }
}
