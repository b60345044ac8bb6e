//! Torn and damaged log files, and files that are not the right ones.

use std::fs;
use std::path::PathBuf;

use tempfile::TempDir;
use vprof_remedies::log::{Commit, Error, Log, recover};

fn paths() -> (TempDir, [PathBuf; 2]) {
    let directory = tempfile::tempdir().unwrap();
    let paths = ["a", "b"].map(|name| directory.path().join(name));
    (directory, paths)
}

fn payloads(commits: &[Commit]) -> Vec<&str> {
    commits
        .iter()
        .map(|c| str::from_utf8(&c.payload).unwrap())
        .collect()
}

#[test]
fn a_tail_torn_at_any_byte_keeps_every_earlier_commit_and_the_log_goes_on() {
    let (_directory, paths) = paths();
    let (log, _) = Log::open(&paths, 0).unwrap();
    log.commit(b"one").unwrap();
    log.commit(b"").unwrap();
    let acknowledged = fs::read(&paths[0]).unwrap().len();
    log.commit(b"torn").unwrap();
    drop(log);
    let whole = fs::read(&paths[0]).unwrap();

    for cut in acknowledged..whole.len() {
        // The file ends there, or the rest is the zeros of its reserve, or is garbage.
        for rest in [&[][..], &[0; 64], &[0xff; 64]] {
            fs::write(&paths[0], [&whole[..cut], rest].concat()).unwrap();
            assert_eq!(payloads(&recover(&paths).unwrap().commits), ["one", ""]);
        }
        if cut % 8 == 0 {
            Log::open(&paths, 100).unwrap().0.commit(b"next").unwrap();
            assert_eq!(
                payloads(&recover(&paths).unwrap().commits),
                ["one", "", "next"]
            );
        }
    }
}

#[test]
fn a_record_behind_a_hole_does_not_come_back_when_the_hole_is_filled() {
    let (_directory, paths) = paths();
    let (log, _) = Log::open(&paths, 0).unwrap();
    log.commit(b"lost").unwrap();
    let hole = fs::read(&paths[0]).unwrap().len() - 1;
    log.commit(b"stale").unwrap();
    drop(log);
    let mut bytes = fs::read(&paths[0]).unwrap();
    bytes[hole] ^= 1;
    fs::write(&paths[0], bytes).unwrap();

    Log::open(&paths, 0).unwrap().0.commit(b"anew").unwrap();
    assert_eq!(payloads(&recover(&paths).unwrap().commits), ["anew"]);
}

/// Commits from several threads until both files are well used. Each payload lists the commits
/// that had been acknowledged when it began.
fn commit_to_both(paths: &[PathBuf; 2]) {
    let (log, _) = Log::open(paths, 0).unwrap();
    let acknowledged = std::sync::Mutex::new(String::new());
    let used = |path: &PathBuf| fs::metadata(path).unwrap().len() > 2000;
    let commit = || {
        let seen = acknowledged.lock().unwrap().clone();
        let sequence = log.commit(seen.as_bytes()).unwrap();
        let mut acknowledged = acknowledged.lock().unwrap();
        *acknowledged = format!("{} {:.60}", sequence.0, acknowledged);
        let whole_numbers = acknowledged.rfind(' ').unwrap() + 1;
        acknowledged.truncate(whole_numbers);
    };
    std::thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| {
                while !paths.iter().all(used) {
                    commit();
                }
            });
        }
    });
    commit();
}

#[test]
fn no_commit_outlives_a_predecessor_in_another_log() {
    let (_directory, paths) = paths();
    commit_to_both(&paths);
    let whole = fs::read(&paths[1]).unwrap();
    for cut in (0..2000).step_by(37).rev() {
        fs::write(&paths[1], &whole[..cut]).unwrap();
        let recovery = recover(&paths).unwrap();
        assert_ne!(recovery.orphans, []);
        let mut replayed = std::collections::HashSet::new();
        for (commit, seen) in recovery.commits.iter().zip(payloads(&recovery.commits)) {
            assert!(seen.split_whitespace().all(|seen| replayed.contains(seen)));
            replayed.insert(commit.sequence.0.to_string());
        }
    }

    // Opening erases the orphans, so new commits cannot pass for their predecessors.
    let kept = Log::open(&paths, 0).unwrap().1.commits;
    let after = recover(&paths).unwrap();
    assert_eq!((after.commits, after.orphans), (kept, vec![]));
}

#[test]
fn the_wrong_files_are_refused_and_left_alone() {
    let (directory, [a, b]) = paths();
    let refusal = |paths: &[&PathBuf]| Log::open(paths, 0).err().unwrap();
    let (log, _) = Log::open(&[&a, &b], 0).unwrap();
    log.commit(b"kept").unwrap();
    assert!(matches!(refusal(&[&a, &b]), Error::InUse(_)));
    drop(log);

    let [notes, absent] = ["notes", "absent"].map(|name| directory.path().join(name));
    fs::write(&notes, "notes").unwrap();
    assert!(matches!(refusal(&[]), Error::NoFiles));
    assert!(matches!(refusal(&[&b, &a]), Error::WrongSet(_)));
    assert!(matches!(refusal(&[&a]), Error::WrongSet(_)));
    assert!(matches!(refusal(&[&a, &notes]), Error::NotALog(path) if path == notes));
    assert!(matches!(refusal(&[&a, &absent]), Error::Missing(path) if path == absent));
    assert!(!absent.exists());
    assert_eq!(fs::read(&notes).unwrap(), b"notes");
    assert_eq!(payloads(&recover(&[a, b]).unwrap().commits), ["kept"]);
}
