//! The results as Markdown, for the terminal and for the marked parts of `docs/study.md`.

use std::fs;
use std::io::ErrorKind;
use std::path::Path;

use anyhow::{Context, Result};

use super::plot;
use super::results::{Comparison, Outcome, Profile, write};
use super::row::Case;

/// Puts a row's results in the page and its plots. Other rows keep their last results.
pub fn publish(outcome: &Outcome, docs: &Path) -> Result<()> {
    let store = docs.join("study.json");
    let unreadable = || {
        format!(
            "cannot read {}; restore it, or pass --no-docs",
            store.display()
        )
    };
    let mut outcomes: Vec<Outcome> = match fs::read(&store) {
        Err(error) if error.kind() == ErrorKind::NotFound => Vec::new(),
        bytes => {
            serde_json::from_slice(&bytes.with_context(unreadable)?).with_context(unreadable)?
        }
    };
    outcomes.retain(|kept| kept.remedy != outcome.remedy);
    outcomes.push(outcome.clone());
    outcomes.sort_by_key(|outcome| outcome.remedy);

    let path = docs.join("study.md");
    let mut page =
        fs::read_to_string(&path).with_context(|| format!("cannot read {}", path.display()))?;
    let name = outcome.remedy.name();
    let image = |name: &str, alt: &str| format!("![{alt}](images/study-{name}.svg)");
    let overview = image(
        "summary",
        "Variance after over before, ours and the paper's",
    );
    let detail = image(&name, "Standard deviation and p99 of each variant");
    for (marker, text) in [
        ("summary", format!("{}\n{overview}\n", summary(&outcomes))),
        ("cases", cases(&outcomes)),
        (&name, format!("{}\n{detail}\n", section(outcome))),
    ] {
        page = fill(&page, marker, &text).with_context(|| {
            format!(
                "{} has lost its `begin {marker}` or `end {marker}` comment",
                path.display()
            )
        })?;
    }

    let images = docs.join("images");
    fs::create_dir_all(&images)?;
    write(&images.join("study-summary.svg"), &plot::summary(&outcomes))?;
    write(
        &images.join(format!("study-{name}.svg")),
        &plot::detail(outcome),
    )?;
    write(&store, &(serde_json::to_string_pretty(&outcomes)? + "\n"))?;
    write(&path, &page)
}

fn fill(page: &str, marker: &str, text: &str) -> Option<String> {
    let (begin, end) = (
        format!("<!-- begin {marker} -->"),
        format!("<!-- end {marker} -->"),
    );
    let (before, rest) = page.split_once(&begin)?;
    let (_, after) = rest.split_once(&end)?;
    Some(format!("{before}{begin}\n\n{text}\n{end}{after}"))
}

fn table<const N: usize>(head: [&str; N], rows: impl IntoIterator<Item = [String; N]>) -> String {
    let line =
        |cells: [String; N]| format!("| {} |\n", cells.map(|c| c.replace('|', "\\|")).join(" | "));
    let head = [head, ["---"; N]].map(|cells| cells.map(String::from));
    head.into_iter().chain(rows).map(line).collect()
}

/// One line a remedy, beside the paper's figures.
pub fn summary(outcomes: &[Outcome]) -> String {
    let row = |outcome: &Outcome| {
        let (_, _, after) = outcome.headline()?;
        let [mean, p99, variance] = after.ratios.map(|ratio| ratio.to_string());
        let paper =
            (outcome.remedy.paper()).map(|ratio| ratio.map_or("–".into(), |r| format!("{r:.2}")));
        let verdict = match after.ratios[2].interval {
            [_, high] if high < 1.0 => "less",
            [low, _] if low > 1.0 => "more",
            _ => "no clear change",
        };
        let name = format!("`{}`", outcome.remedy.name());
        Some([name, mean, p99, variance, verdict.into(), paper.join(" / ")])
    };
    let head = [
        "Remedy",
        "Mean",
        "p99",
        "Variance",
        "Variance is",
        "The paper's three",
    ];
    table(head, outcomes.iter().filter_map(row))
}

/// Every setting and variant of a row, with what vprofd found.
pub fn section(outcome: &Outcome) -> String {
    let comparisons: String = outcome.comparisons.iter().map(comparison).collect();
    format!("{comparisons}Measured {}.\n", outcome.machine)
}

fn comparison(comparison: &Comparison) -> String {
    let Comparison {
        setting,
        rounds,
        seconds_a_run,
        variants,
    } = comparison;
    let rows = variants.iter().enumerate().map(|(index, variant)| {
        let run = variant.typical;
        let [mean, p99, variance] = variant.ratios.map(|ratio| {
            if index == 0 {
                "1".into()
            } else {
                ratio.to_string()
            }
        });
        let times = [run.mean_ns, run.p99_ns, run.stddev_ns].map(|ns| format!("{:.2}", ns / 1e6));
        let label = format!("`{}`", variant.label);
        [
            label,
            run.per_second.to_string(),
            times.join(" / "),
            mean,
            p99,
            variance,
        ]
    });
    let head = [
        "Variant",
        "A second",
        "Mean / p99 / deviation, ms",
        "Mean",
        "p99",
        "Variance",
    ];
    let mut text = format!(
        "{setting}; {rounds} rounds of {seconds_a_run} s:\n\n{}\n",
        table(head, rows)
    );
    let profiles = variants.iter().filter_map(|variant| {
        let profile = variant.profile.as_ref()?;
        let found = profile
            .findings
            .iter()
            .map(|(what, share)| finding(what, *share));
        let found = found.reduce(|all, next| format!("{all}; {next}"));
        let found = found.unwrap_or_else(|| "no finding".into());
        Some(format!(
            "- vprofd on `{}` ({}): {found}.\n",
            variant.label,
            evidence(profile)
        ))
    });
    let profiles: String = profiles.collect();
    if !profiles.is_empty() {
        text += &(profiles + "\n");
    }
    text
}

fn finding(what: &str, share: f64) -> String {
    format!("{what}, {:.0}%", share * 100.0)
}

fn evidence(profile: &Profile) -> String {
    let settled = if profile.converged {
        ""
    } else {
        ", not yet settled"
    };
    format!("{} transactions{settled}", profile.transactions)
}

/// vprofd's findings beside the paper's, for those of its three profiles that have been taken.
pub fn cases(outcomes: &[Outcome]) -> String {
    let ours = |case: Case| {
        outcomes
            .iter()
            .flat_map(|outcome| &outcome.comparisons)
            .find_map(|comparison| {
                comparison.variants.iter().find_map(|variant| {
                    let profile = variant.profile.as_ref().filter(|p| p.case == Some(case))?;
                    let (setting, label) = (&comparison.setting, &variant.label);
                    Some((
                        format!("vprofd: {setting}, `{label}` ({})", evidence(profile)),
                        profile,
                    ))
                })
            })
    };
    let tables = Case::ALL.into_iter().filter_map(|case| {
        let ((our_setting, profile), (setting, theirs)) = (ours(case)?, case.paper());
        let rows = theirs.iter().enumerate().map(|(rank, (what, share))| {
            let found = profile.findings.get(rank);
            [
                finding(what, *share),
                found.map_or("–".into(), |(what, share)| finding(what, *share)),
            ]
        });
        Some(table(
            [&format!("The paper: {setting}"), &our_setting],
            rows,
        ))
    });
    tables.collect::<Vec<_>>().join("\n")
}

#[cfg(test)]
mod tests {
    use clap::ValueEnum;

    use super::super::compare::tests::comparison;
    use super::super::row::Row;
    use super::*;

    #[test]
    fn a_rerun_replaces_its_own_row_and_keeps_the_others_and_the_prose() {
        let docs = tempfile::tempdir().unwrap();
        let path = docs.path().join("study.md");
        fs::copy(vprof_tests::workspace().join("docs/study.md"), &path).unwrap();
        let run = |row, scale| {
            publish(&Outcome::new(row, vec![comparison(scale).0]), docs.path()).unwrap()
        };
        for row in Row::value_variants() {
            run(*row, 0.5);
        }
        let before = fs::read_to_string(&path).unwrap();
        run(Row::LazyLru, 2.0);
        let after = fs::read_to_string(&path).unwrap();

        assert_eq!(before.lines().count(), after.lines().count());
        assert!(after.contains("## Method"));
        assert!(after.contains("| `vats` | 0.50 (0.50 to 0.50) |"));
        assert!(after.contains("| 4.00 (4.00 to 4.00) | more | 0.88 / 0.74 / 0.65 |"));
        let plot = fs::read_to_string(docs.path().join("images/study-vats.svg")).unwrap();
        assert!(plot.contains("a &lt;test>"));
    }
}
