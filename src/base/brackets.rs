//! Formulas as text: how their brackets nest, and where long ones break into lines.

/// The offset of each character, the character, and the number of brackets that are open around it.
fn depths(text: &str) -> impl Iterator<Item = (usize, char, usize)> + '_ {
    text.char_indices().scan(0, |depth, (at, c)| {
        *depth -= usize::from(matches!(c, ')' | ']'));
        let around = *depth;
        *depth += usize::from(matches!(c, '(' | '['));
        Some((at, c, around))
    })
}

/// The characters outside all brackets, with their byte offsets.
pub(crate) fn top_level(text: &str) -> impl Iterator<Item = (usize, char)> + '_ {
    depths(text).filter(|&(_, _, depth)| depth == 0).map(|(at, c, _)| (at, c))
}

/// The greatest number of brackets that are open at once.
pub(crate) fn nesting(text: &str) -> usize {
    depths(text).map(|(_, _, depth)| depth).max().unwrap_or(0)
}

/// Breaks a long predicate into indented lines. They still parse as the same predicate.
pub(crate) fn layout(text: &str, indent: usize) -> String {
    let mut lines = String::new();
    lay_out(text, indent, &mut lines);
    lines
}

fn lay_out(text: &str, indent: usize, lines: &mut String) {
    const WIDTH: usize = 100;
    let fits = |text: &str| indent + text.len() <= WIDTH;
    let breaks = top_level(text).filter(|_| !fits(text)).filter_map(|(at, c)| match c {
        '+' | '-' => Some(at),
        ',' => Some(at + 2),
        _ => None,
    });
    let starts: Vec<usize> = [0].into_iter().chain(breaks).chain([text.len()]).collect();
    for line in starts.windows(2).map(|ends| text[ends[0]..ends[1]].trim_end()) {
        *lines += &" ".repeat(indent);
        let marks = top_level(line).filter(|(_, c)| matches!(c, '(' | ')'));
        let marks: Vec<usize> = marks.map(|(at, _)| at).collect();
        match marks[..] {
            [.., open, close] if !fits(line) && close - open > WIDTH / 3 => {
                *lines += &format!("{}\n", &line[..=open]);
                lay_out(&line[open + 1..close], indent + 2, lines);
                *lines += &format!("{}{}\n", " ".repeat(indent), &line[close..]);
            }
            _ => *lines += &format!("{line}\n"),
        }
    }
}
