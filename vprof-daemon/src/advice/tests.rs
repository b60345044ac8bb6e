use super::*;
use crate::report::{CallPath, Nature, TimeSplit, Wait};

fn server(kind: &str, version: &str) -> TargetInfo {
    TargetInfo {
        kind: kind.into(),
        version: Some(version.into()),
        ..Default::default()
    }
}

/// A finding at the end of `path`, blocked on `event`, or computing if that is empty.
fn finding(path: &str, event: &str) -> Finding {
    let calls: Vec<String> = path.split('>').map(String::from).collect();
    let waiting = !event.is_empty();
    let blocked = f64::from(waiting);
    Finding {
        share: 0.8,
        functions: calls.last().cloned().into_iter().collect(),
        paths: vec![CallPath {
            calls,
            share: 0.8,
            ..Default::default()
        }],
        time: TimeSplit {
            cpu: 1.0 - blocked,
            blocked,
            runqueue: 0.0,
        },
        nature: if waiting {
            Nature::Pathological
        } else {
            Nature::Inherent
        },
        waits: vec![Wait {
            event: event.into(),
            fraction: blocked,
        }],
        ..Default::default()
    }
}

fn actions(finding: &Finding, target: &TargetInfo) -> String {
    advise(finding, target)
        .unwrap()
        .changes
        .into_iter()
        .map(|change| change.action)
        .collect()
}

#[test]
fn findings_get_their_cause() {
    for (kind, path, event, expected) in [
        (
            "postgres",
            "ProcSleep",
            "Lock:transactionid",
            Some("row-lock"),
        ),
        ("postgres", "ProcSleep", "Lock:relation", Some("table-lock")),
        (
            "postgres",
            "XLogFlush>LWLockAcquireOrWait",
            "LWLock:WALWrite",
            Some("commit-flush"),
        ),
        ("postgres", "sub_1000", "IO:WalSync", Some("commit-flush")),
        (
            "postgres",
            "XLogInsert>LWLockAcquire",
            "LWLock:WALWrite",
            Some("wal-lock"),
        ),
        (
            "postgres",
            "ReadBufferExtended>XLogFlush",
            "IO:WALSync",
            Some("cache-miss"),
        ),
        ("postgres", "mdread.part.0>pread64", "", Some("cache-miss")),
        (
            "postgres",
            "LWLockAcquire",
            "LWLock:BufferMapping",
            Some("buffer-pool-mutex"),
        ),
        ("postgres", "pg_sleep", "Timeout:PgSleep", Some("sleep")),
        ("postgres", "ExecScan", "", Some("more-work")),
        ("postgres", "LWLockAcquire", "LWLock:OidGen", None),
        ("mariadb", "sub_1000", "row lock", Some("row-lock")),
        (
            "mariadb",
            "ha_commit_trans>sub_1000",
            "syscall:fdatasync",
            Some("commit-flush"),
        ),
        ("mariadb", "sub_1000", "disk", Some("cache-miss")),
        (
            "mysql",
            "log_free_check",
            "syscall:futex",
            Some("checkpoint"),
        ),
        (
            "mysql",
            "buf_page_make_young",
            "syscall:futex",
            Some("buffer-pool-mutex"),
        ),
        ("generic", "save", "syscall:fdatasync", None),
    ] {
        let advice = advise(&finding(path, event), &server(kind, ""));
        assert_eq!(
            advice.as_ref().map(|advice| advice.cause.as_str()),
            expected,
            "{path} {event}"
        );
        assert!(
            advice.is_none_or(|advice| !advice.changes.is_empty()),
            "{path} {event}"
        );
    }
}

#[test]
fn a_shortage_of_cpu_outranks_any_wait() {
    let starved = Finding {
        nature: Nature::CpuShortage,
        ..finding("XLogFlush", "IO:WALSync")
    };
    assert_eq!(
        advise(&starved, &server("postgres", "15.18"))
            .unwrap()
            .cause,
        "cpu-shortage"
    );
}

#[test]
fn settings_suit_the_version() {
    let checkpoint = finding("log_free_check", "syscall:futex");
    assert!(actions(&checkpoint, &server("mysql", "8.0.29")).contains("innodb_log_file_size"));
    assert!(actions(&checkpoint, &server("mysql", "8.0.30")).contains("innodb_redo_log_capacity"));
    let row_lock = finding("lock_wait", "row lock");
    assert!(actions(&row_lock, &server("mariadb", "10.5.2-MariaDB")).contains("VATS"));
    assert!(!actions(&row_lock, &server("mariadb", "10.11.6")).contains("VATS"));
    assert!(!actions(&row_lock, &server("mariadb", "")).contains("VATS"));
}

#[test]
fn an_idle_holder_comes_first() {
    let held = |idle_ms: u64| Finding {
        blockers: vec![Blocker {
            transaction_age_ns: Some(50_000_000),
            client_idle_ns: Some(idle_ms * 1_000_000),
            fraction: 0.9,
            ..Default::default()
        }],
        ..finding("ProcSleep", "Lock:transactionid")
    };
    let target = server("postgres", "15.18");
    let advice = advise(&held(48), &target).unwrap();
    assert_eq!(advice.cause, "row-lock");
    assert!(advice.summary.contains("idle") && advice.changes[0].action.contains("idle"));
    assert!(!actions(&held(2), &target).contains("idle"));
}

#[test]
fn every_change_has_a_price_and_relaxed_flushing_names_its_risk() {
    for change in RULES
        .cause
        .iter()
        .flat_map(|cause| &cause.change)
        .chain(&RULES.idle_holder_change)
    {
        assert!(change.price.ends_with('.'), "{}", change.action);
        if ["synchronous_commit", "flush_log_at_trx_commit"]
            .iter()
            .any(|name| change.action.contains(name))
        {
            assert!(change.price.contains("last commits"), "{}", change.action);
        }
    }
}
