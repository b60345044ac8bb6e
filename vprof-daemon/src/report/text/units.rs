//! Numbers and foreign text, made fit for a terminal.

/// `text` with the characters that could steer a terminal, or reorder a line, escaped.
pub fn printable(text: &str) -> String {
    let mut safe = String::with_capacity(text.len());
    for character in text.chars() {
        let reorders = matches!(
            character,
            '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}'
        );
        if character.is_control() || reorders {
            safe.extend(character.escape_default());
        } else {
            safe.push(character);
        }
    }
    safe
}

/// Nanoseconds to three significant digits, such as `1.25 ms`.
pub fn duration(ns: u64) -> String {
    let (value, unit) = match ns {
        0..1_000 => return format!("{ns} ns"),
        1_000..999_500 => (ns as f64 / 1e3, "µs"),
        999_500..999_500_000 => (ns as f64 / 1e6, "ms"),
        _ => (ns as f64 / 1e9, "s"),
    };
    let decimals = usize::from(value < 99.95) + usize::from(value < 9.995);
    format!("{value:.decimals$} {unit}")
}

/// A fraction as a percentage, with one decimal below 10%.
pub fn percent(fraction: f64) -> String {
    match fraction * 100.0 {
        value if value.abs() < 0.05 => "0%".to_owned(),
        value if value.abs() < 9.95 => format!("{value:.1}%"),
        value if value.abs() < 1e6 => format!("{value:.0}%"),
        value => format!("{value:.1e}%"),
    }
}

/// A count with its thousands separated, such as `48,578`.
pub fn count(number: u64) -> String {
    match number {
        0..1_000 => number.to_string(),
        _ => format!("{},{:03}", count(number / 1_000), number % 1_000),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn control_and_bidi_characters_are_escaped() {
        assert_eq!(
            printable("é\x1b[2J\n\u{9b}\u{202e}"),
            r"é\u{1b}[2J\n\u{9b}\u{202e}"
        );
    }

    #[test]
    fn numbers_round_into_the_next_unit() {
        let durations = [999, 1_000, 9_996, 643_023, 999_700, 12_340_000_000].map(duration);
        assert_eq!(
            durations,
            [
                "999 ns", "1.00 µs", "10.0 µs", "643 µs", "1.00 ms", "12.3 s"
            ]
        );
        let shares = [-0.0001, 0.0123, 0.0999, -0.25, 1.3].map(percent);
        assert_eq!(shares, ["0%", "1.2%", "10%", "-25%", "130%"]);
        assert_eq!(
            [7, 1_000, 1_048_005].map(count),
            ["7", "1,000", "1,048,005"]
        );
    }
}
