//! Model checks of the log, on disks in memory that can lose power at any step.

use std::io;
use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use shuttle::rand::{Rng, thread_rng};
use shuttle::thread;

use super::file::Device;
use super::{Error, Log, Sequence, record, recovery};
use crate::sync::explore;

#[derive(Default)]
struct Disk {
    bytes: Mutex<Vec<u8>>,
    flushes: AtomicUsize,
    /// The flush with this number stores half of its bytes and fails.
    failing: Option<usize>,
}

impl Device for Arc<Disk> {
    fn flush(&self, bytes: &[u8]) -> Result<(), Error> {
        let (first, second) = bytes.split_at(bytes.len() / 2);
        self.bytes.lock().unwrap().extend(first);
        thread::sleep(Duration::ZERO);
        if Some(self.flushes.fetch_add(1, SeqCst)) == self.failing {
            return Err(Error::at(Path::new("disk"))(
                io::ErrorKind::StorageFull.into(),
            ));
        }
        self.bytes.lock().unwrap().extend(second);
        Ok(())
    }
}

fn log_on(disks: &[Arc<Disk>]) -> Log {
    let devices = disks.iter().map(|disk| Box::new(Arc::clone(disk)) as _);
    Log::on(devices.collect(), vec![0; disks.len()], Sequence(0))
}

/// The payloads that would be replayed if the power failed now.
fn survivors(disks: &[Arc<Disk>]) -> Vec<u8> {
    let read = |disk: &Arc<Disk>| record::decode_all(&disk.bytes.lock().unwrap(), disks.len());
    let (recovery, _) = recovery::merge(disks.iter().map(read).collect());
    assert_eq!(recovery.orphans, []);
    recovery.commits.iter().map(|c| c.payload[0]).collect()
}

/// Four threads commit twice each; gives the number of commits that were acknowledged.
fn commit_concurrently(disks: &[Arc<Disk>]) -> usize {
    let log = Arc::new(log_on(disks));
    let acknowledged = Arc::new(Mutex::new(Vec::new()));
    let threads = [0, 2, 4, 6].map(|first| {
        let (log, acknowledged, disks) = (log.clone(), acknowledged.clone(), disks.to_vec());
        thread::spawn(move || {
            for payload in [first, first + 1] {
                let earlier = acknowledged.lock().unwrap().clone();
                if log.commit(&[payload]).is_ok() {
                    let survivors = survivors(&disks);
                    let place = survivors.iter().position(|p| *p == payload).unwrap();
                    assert!(earlier.iter().all(|p| survivors[..place].contains(p)));
                    acknowledged.lock().unwrap().push(payload);
                }
            }
        })
    });
    for thread in threads {
        thread.join().unwrap();
    }
    let (acknowledged, survivors) = (acknowledged.lock().unwrap(), survivors(disks));
    assert!(acknowledged.iter().all(|p| survivors.contains(p)));
    acknowledged.len()
}

#[test]
fn a_commit_is_acknowledged_only_once_it_would_be_recovered_in_order() {
    for logs in 1..=3 {
        explore(500, move || {
            let disks: Vec<_> = (0..logs).map(|_| Arc::default()).collect();
            assert_eq!(commit_concurrently(&disks), 8);
        });
    }
}

#[test]
fn a_failed_flush_wakes_everyone_and_loses_nothing_acknowledged() {
    explore(1000, || {
        let failing = thread_rng().gen_range(0..2);
        let disk = Disk {
            failing: Some(failing),
            ..Disk::default()
        };
        let disks = [Arc::new(disk), Arc::default()];
        let acknowledged = commit_concurrently(&disks);
        assert_eq!(acknowledged < 8, disks[0].flushes.load(SeqCst) > failing);
    });
}

#[test]
fn a_commit_takes_a_free_log_or_the_shortest_queue_and_shares_its_flush() {
    let scenario = || {
        let disks = [Arc::default(), Arc::default()];
        let log = log_on(&disks);
        let queue = |payload| log.state.lock().unwrap().append(&[payload]).unwrap().0;
        assert_eq!([0, 1, 2].map(queue), [0, 1, 0]);
        log.commit(&[3]).unwrap();
        assert_eq!(survivors(&disks), [1, 3]);
        assert_eq!(disks[1].flushes.load(SeqCst), 1);
        assert_eq!([4, 5, 6].map(queue), [1, 1, 0]);
    };
    shuttle::check_dfs(scenario, None);
}
