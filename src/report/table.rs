//! Tables, for a terminal or for a spreadsheet.

use super::json::Number;

/// Lines up cells, two spaces apart.
pub(super) fn columns(rows: &[Vec<String>]) -> String {
    let length = |cell: &String| cell.chars().count();
    let width = |column| rows.iter().filter_map(|row| row.get(column)).map(length).max();
    let widths: Vec<_> = (0..).map_while(width).collect();
    let line = |row: &Vec<String>| {
        let padded =
            |(cell, width): (&String, &usize)| cell.clone() + &" ".repeat(width + 2 - length(cell));
        row.iter().zip(&widths).map(padded).collect::<String>().trim_end().to_owned() + "\n"
    };
    rows.iter().map(line).collect()
}

pub(super) fn csv(rows: &[Vec<String>]) -> String {
    let mut writer = csv::Writer::from_writer(Vec::new());
    rows.iter().try_for_each(|row| writer.write_record(row)).expect("rows of one length");
    String::from_utf8(writer.into_inner().expect("written to memory")).expect("made of strings")
}

/// Keeps a spreadsheet from running a user's text as a formula.
pub(super) fn csv_text(text: &str) -> String {
    let is_formula = text.trim_start().starts_with(['=', '+', '-', '@']);
    if is_formula { format!("'{text}") } else { text.to_owned() }
}

/// A number with the same digits as in JSON.
pub(super) fn csv_number(number: Number) -> String {
    serde_json::to_string(&number).expect("a number or a string").replace('"', "")
}
