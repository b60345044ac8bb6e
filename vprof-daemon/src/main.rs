//! The `vprofd` command.

fn main() -> std::process::ExitCode {
    vprof_daemon::cli::main()
}
