//! Writes sums of products as text, and breaks long ones into lines.

use dashu_int::UBig;
use dashu_int::ops::{Abs, UnsignedAbs};
use dashu_ratio::RBig;

/// A coefficient times the text of a product. The empty text stands for 1.
#[derive(Clone)]
pub(super) struct Summand {
    pub coefficient: RBig,
    pub product: String,
}

impl Summand {
    pub fn of(product: String) -> Self {
        Self { coefficient: RBig::ONE, product }
    }

    pub fn is_negative(&self) -> bool {
        self.coefficient < RBig::ZERO
    }

    pub fn times(self, factor: &str) -> Self {
        let product = match (factor, self.product.as_str()) {
            ("", product) | (product, "") => product.to_owned(),
            (factor, product) => format!("{factor} * {product}"),
        };
        Self { product, ..self }
    }

    fn magnitude(&self) -> String {
        match self.coefficient.clone().abs() {
            size if self.product.is_empty() => number(&size),
            size if size.is_one() => self.product.clone(),
            size => format!("{} * {}", number(&size), self.product),
        }
    }
}

/// Writes a number that is not negative: as a decimal if that is short, and else as a fraction.
fn number(value: &RBig) -> String {
    const PLACES: usize = 9;
    let scaled = value * RBig::from(UBig::from(10_u8).pow(PLACES));
    if value.denominator().is_one() || !scaled.denominator().is_one() {
        return value.to_string();
    }
    let digits = format!("{:0>1$}", scaled.numerator().unsigned_abs().to_string(), PLACES + 1);
    let (whole, decimals) = digits.split_at(digits.len() - PLACES);
    format!("{whole}.{}", decimals.trim_end_matches('0'))
}

/// Writes a sum with its negative summands last. In a value, `-` stops at 0, and a leading `-` would
/// make the whole value signed.
pub(super) fn sum(summands: &[Summand]) -> String {
    let part = |negative| {
        summands.iter().filter(move |each| each.is_negative() == negative).map(Summand::magnitude)
    };
    let added = part(false).collect::<Vec<_>>().join(" + ");
    let first = if added.is_empty() { "0".to_owned() } else { added };
    part(true).fold(first, |text, taken| text + " - " + &taken)
}

/// Writes a sum as a factor of a product, in brackets if it needs them.
pub(super) fn factor(summands: &[Summand]) -> String {
    let text = sum(summands);
    if top_level(&text).any(|(_, c)| c == ' ' || c == '/') { format!("({text})") } else { text }
}

/// The two sides of a comparison of the sum with 0, after the negative summands are moved to the right.
pub(super) fn sides(summands: Vec<Summand>) -> (String, String) {
    let (mut right, left): (Vec<_>, Vec<_>) = summands.into_iter().partition(Summand::is_negative);
    right.iter_mut().for_each(|each| each.coefficient = -&each.coefficient);
    (sum(&left), sum(&right))
}

/// The offset of each character, the character, and the number of brackets that are open around it.
fn depths(text: &str) -> impl Iterator<Item = (usize, char, usize)> + '_ {
    text.char_indices().scan(0, |depth, (at, c)| {
        *depth -= usize::from(matches!(c, ')' | ']'));
        let around = *depth;
        *depth += usize::from(matches!(c, '(' | '['));
        Some((at, c, around))
    })
}

pub(super) fn top_level(text: &str) -> impl Iterator<Item = (usize, char)> + '_ {
    depths(text).filter(|&(_, _, depth)| depth == 0).map(|(at, c, _)| (at, c))
}

pub(super) fn nesting(text: &str) -> usize {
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
