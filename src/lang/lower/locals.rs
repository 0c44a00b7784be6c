//! Locals: the names that `for`, `choose` and reductions such as `sum` bind to each number of a range.

use super::integer::Integer;
use super::visibility::Reader;
use super::{Local, Lowering, Meaning};
use crate::base::caps;
use crate::base::source::Span;
use crate::lang::check::written_name;
use crate::lang::core::Value;
use crate::lang::syntax::ast::{Over, Range, Reduction};

impl Lowering<'_> {
    /// The first and the last value of a range.
    pub(super) fn ends(&mut self, range: &Range, reader: Reader) -> (Integer, Integer) {
        let (low, high) = (self.number(&range.low, reader), self.number(&range.high, reader));
        (low, high.sum((-i128::from(range.exclusive)).into()))
    }

    /// Records whether a local is signed, which it is if the start of its range is signed. Returns the answer.
    pub(super) fn note_sign(&mut self, over: &Over) -> bool {
        let signed = self.is_signed(&over.range.low);
        if signed {
            self.signed_locals.insert(over.name.text.clone());
        } else {
            // The local may have been signed when it was lowered for the other side, whose constants differ.
            self.signed_locals.remove(&over.name.text);
        }
        signed
    }

    /// Calls `each` for every number of a constant range, with the local bound to that number.
    pub(super) fn over<T>(
        &mut self,
        over: &Over,
        each: impl FnMut(&mut Self, i128) -> T,
    ) -> Vec<T> {
        let ends = over.ends().map(|end| self.known(end, "an end of this range"));
        let [Some(low), Some(high)] = ends else { return Vec::new() };
        self.unroll(over, low..=high - i128::from(over.range.exclusive), false, each)
    }

    /// Calls `each` for every one of the numbers, with the local bound to that number. `of_statement` is as in
    /// [`Local`].
    pub(super) fn unroll<T>(
        &mut self,
        over: &Over,
        numbers: std::ops::RangeInclusive<i128>,
        of_statement: bool,
        mut each: impl FnMut(&mut Self, i128) -> T,
    ) -> Vec<T> {
        self.note_sign(over);
        self.known_locals += 1;
        let (start, last, mut results) = (self.nodes, *numbers.end(), Vec::new());
        let mut with = |this: &mut Self, number: i128| {
            let local = Local { number: number.into(), of_statement };
            this.meanings.insert(over.name.text.as_str().into(), Meaning::Local(local));
            each(this, number)
        };
        if numbers.is_empty() && of_statement {
            // The body of an empty loop never runs, but its errors are still reported.
            self.under(Value::Natural(0), |this| with(this, *numbers.start()));
        }
        let count = usize::try_from(last - numbers.start() + 1).unwrap_or(usize::MAX);
        let outer = self.repeats;
        self.repeats = outer.saturating_mul((count / 2).max(1));
        // Dead code only needs to be checked, and one round is enough for that.
        for number in numbers.take(if self.is_dead() { 1 } else { usize::MAX }) {
            results.push(with(self, number));
            // A range that will pass the limit on nodes is refused at once. The estimate takes each remaining item to
            // cost half of the average so far.
            let each = ((self.nodes - start) / results.len() / 2).max(1);
            let expected = each.saturating_mul(count - results.len()).saturating_mul(outer);
            if !self.spend(
                if expected > caps::EXPRESSION_NODES { expected } else { 1 },
                over.range.span,
            ) {
                break;
            }
        }
        self.repeats = outer;
        self.known_locals -= 1;
        results
    }

    /// Like [`Self::over`], for a reduction that needs at least one item.
    pub(super) fn items<T>(
        &mut self,
        reduction: Reduction,
        over: &Over,
        each: impl FnMut(&mut Self, i128) -> T,
    ) -> Vec<T> {
        let before = self.report.faults;
        let items = self.over(over, each);
        if items.is_empty() && self.report.faults == before && !self.is_dead() {
            let message = format!("`{}` has no value over an empty range", reduction.name());
            self.report.error(over.range.span, message, "give the range at least one value");
        }
        items
    }

    /// The value of a local. That of a statement counts as a variable, and so is an error where only constants can
    /// stand.
    pub(super) fn local(
        &mut self,
        name: &str,
        local: Local,
        span: Span,
        reader: Reader,
    ) -> Integer {
        if local.of_statement && reader == Reader::Constant {
            self.reject_variable(written_name(name), span);
        }
        local.number
    }
}
