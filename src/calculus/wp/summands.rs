//! Writes sums of products as text.

use dashu_int::ops::Abs;
use dashu_ratio::RBig;

use crate::base::brackets::top_level;
use crate::base::digits;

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
    digits::positional(value.as_relaxed()).unwrap_or_else(|| value.to_string())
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
