//! Markdown on standard output, a row at a time, so that a part that is cut short leaves its figures.

use std::time::Duration;

macro_rules! row {
    ($($cell:expr),+ $(,)?) => {
        $crate::table::print_row([$($cell.to_string()),+])
    };
}
pub(crate) use row;

pub fn start(title: &str, columns: &[&str]) {
    println!("\n### {title}\n");
    print_row(columns.iter().map(|column| column.to_string()));
    print_row(columns.iter().map(|_| "---".to_owned()));
}

pub fn print_row(cells: impl IntoIterator<Item = String>) {
    println!("| {} |", cells.into_iter().collect::<Vec<_>>().join(" | "));
}

pub fn verdict(met: bool) -> &'static str {
    if met { "met" } else { "**missed**" }
}

/// The median of the rounds' ratios, and their range.
pub fn spread(ratios: &[f64]) -> String {
    let ratio = median(ratios.iter().copied());
    let (least, most) = ratios.iter().fold((ratio, ratio), |(a, b), &r| (a.min(r), b.max(r)));
    format!("{ratio:.2} ({least:.2} to {most:.2})")
}

pub fn millis(time: Duration) -> String {
    format!("{:.1} ms", time.as_secs_f64() * 1e3)
}

pub fn mebibytes(bytes: u64) -> String {
    format!("{:.1} MiB", bytes as f64 / f64::from(1 << 20))
}

pub fn median<T: Copy + PartialOrd>(values: impl IntoIterator<Item = T>) -> T {
    let mut values: Vec<_> = values.into_iter().collect();
    values.sort_by(|a, b| a.partial_cmp(b).expect("a measurement is not a number"));
    values[values.len() / 2]
}
