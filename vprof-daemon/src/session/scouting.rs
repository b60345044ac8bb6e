//! Chooses the threads whose stacks are looked at for leads.

use std::collections::VecDeque;
use std::time::Duration;

use rand::seq::IndexedRandom;

use super::pacing::Chore;
use crate::code::Code;
use crate::target::Target;

const MOST_THREADS: usize = 64;
const THREADS_IN_A_LOOK: usize = 16;
const LOOKS_IN_A_ROUND: u32 = 8;
const SURVEY_INTERVAL: Duration = Duration::from_millis(6);

/// Looks at a target before any probe is set. A database's root has hundreds of calls, which run
/// for every statement, so leads spare it the costliest round.
pub fn survey(code: &mut Code, target: &Target) {
    let workers = target.workers();
    for _ in 0..LOOKS_IN_A_ROUND {
        for &tid in workers.choose_multiple(&mut rand::rng(), 2 * THREADS_IN_A_LOOK) {
            code.sight(tid);
        }
        std::thread::sleep(SURVEY_INTERVAL);
    }
}

/// The threads that have lately blocked in a transaction, taken in turn.
pub struct Scout {
    threads: VecDeque<u32>,
    looking: Chore,
    /// A round, and the looks taken in it.
    looks: (u32, u32),
}

impl Default for Scout {
    fn default() -> Self {
        Self {
            threads: VecDeque::new(),
            looks: (0, 0),
            looking: Chore::new(Duration::from_millis(20), 200, Duration::from_millis(250)),
        }
    }
}

impl Scout {
    pub fn note_blocked(&mut self, tid: u32) {
        if tid != 0 && !self.threads.contains(&tid) {
            self.threads.truncate(MOST_THREADS - 1);
            self.threads.push_front(tid);
        }
    }

    /// Thread ids are reused, so none is kept for long.
    pub fn forget(&mut self) {
        self.threads.clear();
    }

    /// A common wait is seen in a few looks; a rare one takes as many as there is time for.
    pub fn look(&mut self, code: &mut Code, round: u32, is_rare: bool) {
        if self.looks.0 != round {
            self.looks = (round, 0);
            self.looking.hasten();
        }
        if self.threads.is_empty() || (self.looks.1 >= LOOKS_IN_A_ROUND && !is_rare) {
            return;
        }
        self.looking.when_due(|| {
            self.looks.1 += 1;
            for _ in 0..THREADS_IN_A_LOOK.min(self.threads.len()) {
                code.sight(self.threads[0]);
                self.threads.rotate_left(1);
            }
        });
    }
}
