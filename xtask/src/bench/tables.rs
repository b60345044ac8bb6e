//! The results as Markdown.

use super::call_tree::DEPTH;
use super::overhead::Cell;
use super::{Results, targets};

/// Every table that has rows.
pub fn markdown(results: &Results) -> String {
    let mut notes = results.notes.clone();
    notes.sort();
    notes.dedup();
    let mut text = format!(
        "Measured by `{}` on {}.\n",
        results.command, results.machine
    );
    text.extend(notes.iter().map(|note| format!("{note}\n")));

    let heads = ["What", "Target", "Measured", "Verdict"];
    text += &table("Targets", "", heads, targets::rows(results));
    for cells in results
        .cells
        .chunk_by(|a, b| a.setting.load() == b.setting.load())
    {
        text += &load_table(cells);
    }

    let deep = format!("Tree nodes to depth {DEPTH}");
    let heads = [
        "Known answer",
        "Rounds",
        "Instructions probed",
        "Functions in reach",
        "Their call sites",
        &deep,
    ];
    let rows = results.answers.iter().map(|answer| {
        [
            answer.name.to_owned() + answer.seconds.map_or(" (not found)", |_| ""),
            answer.rounds.to_string(),
            answer.probes.to_string(),
            answer.full_tree.functions.to_string(),
            answer.full_tree.call_sites.to_string(),
            format!("{:.1e}", answer.full_tree.nodes),
        ]
    });
    text + &table(
        "Probes needed, beside the full call tree",
        "",
        heads,
        rows.collect(),
    )
}

fn load_table(cells: &[Cell]) -> String {
    let mean = |pick: fn(&Cell) -> f64| cells.iter().map(pick).sum::<f64>() / cells.len() as f64;
    let baseline = format!(
        "With no profiler: {:.0} a second, mean {:.2} ms, p99 {:.2} ms, {:.0} µs of CPU each.\n\n",
        mean(|cell| cell.effect.baseline.throughput),
        mean(|cell| cell.effect.baseline.mean_latency) / 1e3,
        mean(|cell| cell.effect.baseline.p99_latency) / 1e3,
        mean(|cell| cell.effect.baseline.cpu),
    );
    let heads = [
        "Functions",
        "Profiler",
        "Throughput",
        "Mean latency",
        "p99",
        "CPU a transaction",
        "Estimated",
        "Pairs",
    ];
    let rows = cells.iter().map(
        |Cell {
             setting,
             effect,
             estimated,
         }| {
            [
                setting
                    .functions
                    .map_or("its choice".into(), |count| count.to_string()),
                format!("`{}`", setting.profiler.name()),
                effect.ratio.throughput.to_string(),
                effect.ratio.mean_latency.to_string(),
                effect.ratio.p99_latency.to_string(),
                effect.ratio.cpu.to_string(),
                estimated.map_or(String::new(), |part| format!("{:.1}%", part * 100.0)),
                effect.pairs.to_string(),
            ]
        },
    );
    table(&cells[0].setting.load(), &baseline, heads, rows.collect())
}

fn table<const N: usize>(
    title: &str,
    lead: &str,
    heads: [&str; N],
    rows: Vec<[String; N]>,
) -> String {
    if rows.is_empty() {
        return String::new();
    }
    let lines = [heads.join(" | "), ["---"; N].join(" | ")]
        .into_iter()
        .chain(rows.iter().map(|row| row.join(" | ")));
    let lines: String = lines.map(|line| format!("| {line} |\n")).collect();
    format!("\n### {title}\n\n{lead}{lines}")
}
