//! `kill -9` in the middle of commits, again and again on the same files.

use std::collections::HashMap;
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use vprof_remedies::log::{Log, recover};

const DIRECTORY: &str = "VPROF_CRASH_DIRECTORY";
const ROUND: &str = "VPROF_CRASH_ROUND";
const TEST: &str = "crash::every_acknowledged_commit_is_recovered_after_kill_9";

fn paths(directory: &Path) -> [PathBuf; 3] {
    ["a", "b", "c"].map(|name| directory.join(name))
}

/// Each thread commits `WRITER COUNT`, padded to various lengths, and prints it once acknowledged.
fn commit_until_killed(directory: &Path, round: &str) {
    let (log, _) = Log::open(&paths(directory), 1 << 16).unwrap();
    std::thread::scope(|scope| {
        for thread in 0..8 {
            let log = &log;
            scope.spawn(move || {
                for count in 0usize.. {
                    let name = format!("{round}.{thread} {count}");
                    let payload = format!("{name}{}", " ".repeat(count * 997 % 9000));
                    let sequence = log.commit(payload.as_bytes()).unwrap();
                    // Panics, and so ends the thread, if the parent has gone.
                    println!("\nacknowledged {} {name}", sequence.0);
                }
            });
        }
    });
}

#[test]
fn every_acknowledged_commit_is_recovered_after_kill_9() {
    if let (Some(directory), Ok(round)) = (std::env::var_os(DIRECTORY), std::env::var(ROUND)) {
        return commit_until_killed(directory.as_ref(), &round);
    }
    let directory = tempfile::tempdir().unwrap();
    let mut acknowledged = Vec::new();
    for round in 0..12 {
        let mut writer = Command::new(std::env::current_exe().unwrap())
            .args(["--exact", "--nocapture", TEST])
            .env(DIRECTORY, directory.path())
            .env(ROUND, round.to_string())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let kill_at = acknowledged.len() + 1 + round * 23;
        for line in BufReader::new(writer.stdout.take().unwrap()).lines() {
            acknowledged.extend(
                line.unwrap()
                    .strip_prefix("acknowledged ")
                    .map(String::from),
            );
            if acknowledged.len() == kill_at {
                writer.kill().unwrap();
            }
        }
        assert_eq!(writer.wait().unwrap().code(), None, "it ended unkilled");

        let recovery = recover(&paths(directory.path())).unwrap();
        assert_eq!(recovery.orphans, []);
        assert!(
            recovery
                .commits
                .is_sorted_by(|a, b| a.sequence < b.sequence)
        );
        let mut next_counts = HashMap::new();
        let mut recovered = std::collections::HashSet::new();
        for commit in &recovery.commits {
            let name = str::from_utf8(&commit.payload).unwrap().trim_end();
            let (writer, count) = name.split_once(' ').unwrap();
            let next = next_counts.entry(writer).or_insert(0);
            assert_eq!(count, next.to_string(), "{writer} has a gap");
            *next += 1;
            recovered.insert(format!("{} {name}", commit.sequence.0));
        }
        for commit in &acknowledged {
            assert!(recovered.contains(commit), "round {round} lost {commit}");
        }
    }
}
