//! Text in columns.

/// A heading, and whether the column is set flush right.
pub type Column = (&'static str, bool);

/// `rows` under their headings. The cells must be safe for a terminal already.
pub fn table<const N: usize>(
    columns: [Column; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> String {
    let headings: [String; N] = columns.map(|(heading, _)| heading.to_owned());
    let rows: Vec<[String; N]> = [headings].into_iter().chain(rows).collect();
    let width = |column: usize| {
        rows.iter()
            .map(|row| row[column].chars().count())
            .max()
            .unwrap_or(0)
    };
    let widths: [usize; N] = std::array::from_fn(width);
    let line = |row: &[String; N]| {
        let cells = row.iter().zip(widths).zip(columns);
        let cells = cells.map(|((cell, width), (_, is_right))| {
            if is_right {
                format!("{cell:>width$}")
            } else {
                format!("{cell:width$}")
            }
        });
        Vec::from_iter(cells).join("  ").trim_end().to_owned()
    };
    Vec::from_iter(rows.iter().map(line)).join("\n")
}
