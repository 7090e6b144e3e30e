//! Columns of plain text, for people and for `awk`.

use std::fmt;

use super::output::one_line;

/// A heading that starts with `>` sets its column to the right.
pub struct Table<const N: usize> {
    to_the_right: [bool; N],
    rows: Vec<[String; N]>,
}

impl<const N: usize> Table<N> {
    pub fn new(headings: [&str; N], rows: impl IntoIterator<Item = [String; N]>) -> Self {
        let first = headings.map(|heading| heading.trim_start_matches('>').to_owned());
        let rows = rows.into_iter().map(|row| row.map(|cell| one_line(&cell)));
        Table {
            to_the_right: headings.map(|heading| heading.starts_with('>')),
            rows: [first].into_iter().chain(rows).collect(),
        }
    }
}

impl<const N: usize> fmt::Display for Table<N> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let widths: [usize; N] = std::array::from_fn(|column| {
            self.rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0)
        });
        for row in &self.rows {
            let cells = row.iter().zip(widths).zip(self.to_the_right).map(|((cell, width), to_the_right)| {
                let padding = " ".repeat(width - cell.chars().count());
                if to_the_right { padding + cell } else { cell.clone() + &padding }
            });
            writeln!(f, "{}", cells.collect::<Vec<_>>().join("  ").trim_end())?;
        }
        Ok(())
    }
}
