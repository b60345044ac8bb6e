//! Added CPU against the number of functions, as an SVG with a panel for each load.

use super::overhead::{Cell, Profiler};

const PANEL: (f64, f64) = (420.0, 270.0);
/// The edges of the drawing area within a panel.
const LEFT: f64 = 60.0;
const RIGHT: f64 = 400.0;
const TOP: f64 = 34.0;
const BOTTOM: f64 = 225.0;
const LEGEND: f64 = 56.0;
/// Colour and dashes, so that lines differ without colour vision too.
const STYLES: [(&str, &str); 4] = [
    ("#0072b2", "none"),
    ("#009e73", "7 3"),
    ("#d55e00", "2 3"),
    ("#cc79a7", "8 3 2 3"),
];

/// Plots the rows in which a number of functions was timed.
pub fn svg(cells: &[Cell]) -> String {
    let panels: Vec<&[Cell]> = cells
        .chunk_by(|a, b| a.setting.load() == b.setting.load())
        .filter(|cells| cells[0].setting.functions.is_some())
        .collect();
    let (width, height) = (
        2.0 * PANEL.0,
        LEGEND + panels.len().div_ceil(2) as f64 * PANEL.1,
    );
    let mut parts = vec![
        format!(
            r#"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width} {height}" font-family="sans-serif" font-size="12">"#
        ),
        r#"<rect width="100%" height="100%" fill="white"/>"#.into(),
        text(
            LEFT,
            20.0,
            "start",
            "CPU added to each transaction, the profiler's own included, with 95% intervals",
        ),
    ];
    for (index, profiler) in Profiler::ALL.into_iter().enumerate() {
        if cells.iter().any(|cell| cell.setting.profiler == profiler) {
            let x = LEFT + 180.0 * index as f64;
            parts.push(line(&[(x, 40.0), (x + 30.0, 40.0)], STYLES[index], 2.0));
            parts.push(text(x + 36.0, 44.0, "start", profiler.name()));
        }
    }
    for (index, cells) in panels.into_iter().enumerate() {
        let (x, y) = (
            (index % 2) as f64 * PANEL.0,
            LEGEND + (index / 2) as f64 * PANEL.1,
        );
        parts.push(format!(r#"<g transform="translate({x} {y})">"#));
        panel(cells, &mut parts);
        parts.push("</g>".into());
    }
    parts.join("\n") + "\n</svg>\n"
}

fn panel(cells: &[Cell], parts: &mut Vec<String>) {
    let percent = |ratio: f64| (ratio - 1.0) * 100.0;
    let functions = |cell: &Cell| f64::from(cell.setting.functions.unwrap_or(0));
    let highest = cells
        .iter()
        .map(|cell| percent(cell.effect.ratio.cpu.value))
        .fold(4.0, f64::max);
    let step = round_step(highest / 4.0);
    let (floor, ceiling) = (-step / 2.0, (highest / step + 0.5).ceil() * step);
    let most = cells.iter().map(functions).fold(1.0, f64::max);
    let x = |count: f64| LEFT + 8.0 + count / most * (RIGHT - LEFT - 16.0);
    let y = |added: f64| {
        BOTTOM - (added.clamp(floor, ceiling) - floor) / (ceiling - floor) * (BOTTOM - TOP)
    };

    parts.push(text(LEFT, TOP - 12.0, "start", &cells[0].setting.load()));
    parts.push(text(
        (LEFT + RIGHT) / 2.0,
        BOTTOM + 32.0,
        "middle",
        "functions timed",
    ));
    for tick in (0..=(ceiling / step).round() as u32).map(|index| f64::from(index) * step) {
        parts.push(line(
            &[(LEFT, y(tick)), (RIGHT, y(tick))],
            ("#d8d8d8", "none"),
            1.0,
        ));
        parts.push(text(LEFT - 6.0, y(tick) + 4.0, "end", &format!("{tick}%")));
    }
    for count in cells
        .chunk_by(|a, b| functions(a) == functions(b))
        .map(|same| functions(&same[0]))
    {
        parts.push(text(x(count), BOTTOM + 16.0, "middle", &count.to_string()));
    }
    for (index, profiler) in Profiler::ALL.into_iter().enumerate() {
        let (colour, _) = STYLES[index];
        let mut points = Vec::new();
        for cell in cells
            .iter()
            .filter(|cell| cell.setting.profiler == profiler)
        {
            // Side by side, so that one interval does not hide another.
            let x = x(functions(cell)) + 3.0 * (index as f64 - 1.0);
            let cpu = cell.effect.ratio.cpu;
            let [low, middle, high] = [cpu.low, cpu.value, cpu.high].map(|ratio| y(percent(ratio)));
            parts.push(line(&[(x, low), (x, high)], (colour, "none"), 1.0));
            parts.push(format!(
                r#"<circle cx="{x:.1}" cy="{middle:.1}" r="3" fill="{colour}"/>"#
            ));
            points.push((x, middle));
        }
        if !points.is_empty() {
            parts.push(line(&points, STYLES[index], 2.0));
        }
    }
}

/// The least of 1, 2 or 5 times a power of ten that is at least `rough`.
fn round_step(rough: f64) -> f64 {
    let power = 10_f64.powf(rough.log10().floor());
    let mut steps = [1.0, 2.0, 5.0].into_iter().map(|digit| digit * power);
    steps.find(|&step| step >= rough).unwrap_or(10.0 * power)
}

fn line(points: &[(f64, f64)], (colour, dashes): (&str, &str), width: f64) -> String {
    let points: Vec<_> = points
        .iter()
        .map(|(x, y)| format!("{x:.1},{y:.1}"))
        .collect();
    format!(
        r#"<polyline points="{}" fill="none" stroke="{colour}" stroke-dasharray="{dashes}" stroke-width="{width}"/>"#,
        points.join(" ")
    )
}

fn text(x: f64, y: f64, anchor: &str, words: &str) -> String {
    format!(r#"<text x="{x:.1}" y="{y:.1}" text-anchor="{anchor}">{words}</text>"#)
}
