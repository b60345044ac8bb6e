//! The project's targets, and whether the measurements meet them.

use super::Results;
use super::overhead::{Cell, Profiler};
use super::ratio::Ratio;
use super::runs::Run;
use super::scale::CONNECTIONS;

/// What is measured, the target, the figure, and the verdict.
pub type Row = [String; 4];

/// A row for each target that was measured.
pub fn rows(results: &Results) -> Vec<Row> {
    let mut rows = Vec::new();
    budget(&results.cells, &mut rows);
    against_bpftrace(&results.cells, &mut rows);
    estimates(&results.cells, &mut rows);
    for answer in &results.answers {
        let figure = answer
            .seconds
            .map_or("not found".into(), |s| format!("{s:.1} s"));
        let met = answer.seconds.is_some_and(|seconds| seconds <= 20.0);
        rows.push(row(
            format!("Finds {}", answer.name),
            "20 s",
            figure,
            Some(met),
        ));
    }
    for scale in &results.scale {
        let what = format!(
            "{}, {CONNECTIONS} connections, {} s",
            scale.server.name(),
            scale.seconds
        );
        let figure = format!(
            "{} lost; {} measured, {} by the load's count",
            scale.lost, scale.measured, scale.transactions
        );
        rows.push(row(
            format!("{what}: records"),
            "none lost",
            figure,
            Some(scale.lost == 0.0),
        ));
        if let [early, _, _, _, middle, .., end] = scale.memory_mb[..] {
            let figure = format!("{early:.0}, {middle:.0} and {end:.0} MB");
            let what = format!("{what}: memory after a tenth, a half and all of the run");
            rows.push(row(
                what,
                "second half adds under 5%",
                figure,
                Some(end < middle * 1.05),
            ));
        }
    }
    daemon(&results.runs, &mut rows);
    rows
}

fn row(what: String, target: &str, figure: String, met: Option<bool>) -> Row {
    let verdict = match met {
        Some(true) => "met",
        Some(false) => "**missed**",
        None => "within the noise",
    };
    [what, target.into(), figure, verdict.into()]
}

/// None when the interval lies on both sides of the limit.
fn at_most(limit: f64, ratio: Ratio) -> Option<bool> {
    (ratio.high <= limit || ratio.low > limit).then_some(ratio.high <= limit)
}

fn budget(cells: &[Cell], rows: &mut Vec<Row>) {
    for cell in cells
        .iter()
        .filter(|cell| cell.setting.profiler == Profiler::Vprofd)
    {
        let (load, ratio) = (cell.setting.load(), cell.effect.ratio);
        match (cell.setting.functions, cell.setting.rate) {
            (None, _) => rows.push(row(
                format!("{load}: throughput"),
                "-2%",
                ratio.throughput.to_string(),
                at_most(1.0 / 0.98, ratio.throughput.inverse()),
            )),
            (Some(count), Some(_)) => rows.push(row(
                format!("{load}, {count} watched: mean latency"),
                "+3%",
                ratio.mean_latency.to_string(),
                at_most(1.03, ratio.mean_latency),
            )),
            (Some(_), None) => {}
        }
    }
}

fn against_bpftrace(cells: &[Cell], rows: &mut Vec<Row>) {
    let saturated = |cell: &&Cell| cell.setting.rate.is_none();
    for ours in cells.iter().filter(saturated) {
        let mut setting = ours.setting;
        if std::mem::replace(&mut setting.profiler, Profiler::Bpftrace)
            != Profiler::VprofdWithoutBudget
        {
            continue;
        }
        let Some(theirs) = cells.iter().find(|cell| cell.setting == setting) else {
            continue;
        };
        let (ours, theirs) = (ours.effect.ratio.cpu, theirs.effect.ratio.cpu);
        let figure = if theirs.low > 1.0 {
            format!("{:.2} of it", (ours.value - 1.0) / (theirs.value - 1.0))
        } else {
            format!("{ours} against {theirs}")
        };
        let half = |ratio: f64| 1.0 + (ratio - 1.0) / 2.0;
        let met = ours.high <= half(theirs.low);
        rows.push(row(
            format!(
                "{}, {} watched, no budget: added CPU",
                setting.load(),
                setting.functions.unwrap_or(0)
            ),
            "half of bpftrace's",
            figure,
            (met || ours.low > half(theirs.high)).then_some(met),
        ));
    }
}

/// An estimate can be judged only where the cost stands clear of the noise.
fn estimates(cells: &[Cell], rows: &mut Vec<Row>) {
    let mut factors: Vec<f64> = cells
        .iter()
        .filter(|cell| cell.effect.ratio.cpu.low > 1.0)
        .filter_map(|cell| Some(cell.estimated? / (1.0 - 1.0 / cell.effect.ratio.cpu.value)))
        .collect();
    factors.sort_by(f64::total_cmp);
    if let (Some(low), Some(high)) = (factors.first(), factors.last()) {
        let median = factors[factors.len() / 2];
        rows.push(row(
            format!(
                "Estimated overhead over the profiler's part of the CPU, in the {} rows where that is above the noise",
                factors.len()
            ),
            "0.67 to 1.5",
            format!("median {median:.2}, from {low:.2} to {high:.2}"),
            Some(*low >= 1.0 / 1.5 && *high <= 1.5),
        ));
    }
}

fn daemon(runs: &[Run], rows: &mut Vec<Row>) {
    let mut judge = |what: &str, limit: f64, unit: &str, pick: fn(&Run) -> f64| {
        let mut figures: Vec<f64> = runs.iter().map(pick).collect();
        figures.sort_by(f64::total_cmp);
        if let Some(&worst) = figures.last() {
            let median = figures[figures.len() / 2];
            rows.push(row(
                format!("{what}, over {} runs under load", runs.len()),
                &format!("{limit} {unit}"),
                format!("median {median:.0}, worst {worst:.0} {unit}"),
                Some(worst <= limit),
            ));
        }
    };
    judge("First probes live", 1000.0, "ms", |run| run.first_probes_ms);
    judge("Slowest change of plan", 200.0, "ms", |run| {
        run.slowest_plan_change_ms
    });
    judge("Exit", 500.0, "ms", |run| run.exit_ms);
    judge("Peak resident memory", 150.0, "MB", |run| {
        run.peak_memory_mb
    });
}
