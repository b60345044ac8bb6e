//! Asking vprofd why a running load varies.

use std::env;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use serde::Deserialize;
use serde_json::Value;
use vprof_tests::guard::{Scratch, output};
use vprof_tests::vprofd::{list, number};

use super::results::Profile;
use crate::shell::{self, as_root};

/// No figure is taken while vprofd is attached, so it may spend more than its default.
const BUDGET: &str = "10%";
/// As many as the paper lists.
const FINDINGS: usize = 3;

/// Builds vprofd, unless `VPROFD` names one. It alone runs as root.
pub fn build() -> Result<()> {
    if env::var_os("VPROFD").is_some() {
        return Ok(());
    }
    shell::step("build vprofd", || {
        shell::run(shell::cargo().args(["build", "--package=vprof-daemon"]))
    })
}

fn binary() -> PathBuf {
    env::var_os("VPROFD").map_or_else(|| shell::target_dir().join("debug/vprofd"), PathBuf::from)
}

/// Attaches until the findings settle, or for `time`.
pub fn attach(pid: u32, arguments: &[&str], time: Duration) -> Result<Profile> {
    let folder = Scratch::new("study")?;
    let file = folder.path().join("report.json");
    output(
        as_root(binary())
            .args([
                "attach",
                "--no-web",
                "--until-converged",
                "--budget",
                BUDGET,
            ])
            .arg(format!("--pid={pid}"))
            .arg(format!("--duration={}ms", time.as_millis()))
            .arg("--output")
            .arg(&file)
            .args(arguments),
    )?;
    let text = output(
        as_root(binary())
            .args(["report", "--format=json"])
            .arg(&file),
    )?;
    let mut json = serde_json::Deserializer::from_str(&text);
    json.disable_recursion_limit();
    let report = Value::deserialize(&mut json).context("vprofd's report is not JSON")?;
    let findings = list(&report["findings"]).iter().take(FINDINGS);
    Ok(Profile {
        case: None,
        transactions: report["latency"]["count"].as_u64().unwrap_or(0),
        converged: report["status"] == "converged",
        findings: findings
            .map(|f| (describe(f), number(&f["share"])))
            .collect(),
    })
}

fn describe(finding: &Value) -> String {
    if finding["nature"] == "cpu-shortage" {
        return "waiting for a CPU".into();
    }
    let names = list(&finding["functions"]).iter().filter_map(Value::as_str);
    let names = names
        .map(|name| format!("`{name}`"))
        .collect::<Vec<_>>()
        .join(" with ");
    let body = if finding["kind"] == "body" {
        "body of "
    } else {
        ""
    };
    let cause = finding["advice"]["cause"].as_str();
    let wait = finding["waits"][0]["event"].as_str();
    match cause.or(wait.filter(|_| finding["nature"] == "pathological")) {
        Some(why) => format!("{body}{names}: {why}"),
        None => format!("{body}{names}"),
    }
}
