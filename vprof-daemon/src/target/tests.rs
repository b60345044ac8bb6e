//! Targets that are real processes: copies of `sh` under a server's name.

use std::io::Write;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use super::*;

/// A shell that runs what is written to it, and ends with its children when its input closes.
struct Shell(Child);

impl Shell {
    fn start(executable: &Path, directory: &Path) -> Shell {
        let mut command = Command::new(executable);
        Shell(
            command
                .current_dir(directory)
                .stdin(Stdio::piped())
                .stdout(Stdio::null())
                .spawn()
                .unwrap(),
        )
    }

    fn target(&self) -> Target {
        eventually(|| {
            Target::exact(self.0.id()).ok().filter(|target| {
                target.main_file().is_ok()
                    && Some(&target.executable) != std::env::current_exe().ok().as_ref()
            })
        })
    }

    fn run(&mut self, line: &str) {
        writeln!(self.0.stdin.as_ref().unwrap(), "{line}").unwrap();
    }
}

impl Drop for Shell {
    fn drop(&mut self) {
        self.0.wait().unwrap();
    }
}

fn eventually<T>(mut check: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(answer) = check() {
            return answer;
        }
        assert!(
            start.elapsed() < Duration::from_secs(30),
            "it never happened"
        );
        std::thread::sleep(Duration::from_millis(5));
    }
}

/// Copied by `cp`, since a file that this process held open for writing could not be run.
fn shell_named(name: &str, folder: &Path) -> PathBuf {
    let path = folder.join(name);
    assert!(
        Command::new("cp")
            .arg("/bin/sh")
            .arg(&path)
            .status()
            .unwrap()
            .success()
    );
    path
}

#[test]
fn an_exec_of_the_same_file_ends_a_target() {
    let mut shell = Shell::start("/bin/sh".as_ref(), "/".as_ref());
    let target = shell.target();
    assert!(target.is_running());
    shell.run("exec /bin/sh");
    eventually(|| (!target.is_running()).then_some(()));
    assert!(shell.target().is_running());
}

#[test]
fn a_backend_leads_to_its_postmaster_and_counts_towards_it() {
    let folder = tempfile::tempdir().unwrap();
    let mut postmaster = Shell::start(&shell_named("postgres", folder.path()), folder.path());
    let target = postmaster.target();
    postmaster.run("(i=0; while [ $i -lt 50000 ]; do i=$((i + 1)); done; read -r line); true");
    let backend = eventually(|| target.children().first().copied());
    assert_eq!(proc::children_by_scan(target.pid), [backend]);
    assert_eq!(target.thread_count(), 2);
    assert_eq!(Target::find(Some(backend)).unwrap().pid, target.pid);
    assert_eq!(Target::exact(backend).unwrap().pid, backend);
    eventually(|| {
        (target.cpu_time(true) > target.cpu_time(false) + Duration::from_millis(5)).then_some(())
    });
}

#[test]
fn the_successor_has_the_same_data_directory() {
    let (data, other_data) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    let executable = shell_named("mariadbd", data.path());
    let first = Shell::start(&executable, data.path());
    let target = first.target();
    drop(first);
    let other = Shell::start(&executable, other_data.path());
    other.target();
    assert!(target.successor().is_none());
    let second = Shell::start(&executable, data.path());
    assert_eq!(eventually(|| target.successor()).pid, second.0.id());
}
