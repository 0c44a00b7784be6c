//! Where a program reads its free constants.

use crate::lang::core::{Distribution, Guard, Program, Quantity, QueryKind, StatementKind, Value};

pub(in crate::api) trait Free {
    /// Whether a free constant occurs in it.
    fn has_free(&self) -> bool;
}

impl<T: Free> Free for [T] {
    fn has_free(&self) -> bool {
        self.iter().any(T::has_free)
    }
}

impl<A: Free, B: Free> Free for (A, B) {
    fn has_free(&self) -> bool {
        self.0.has_free() || self.1.has_free()
    }
}

impl Free for Value {
    fn has_free(&self) -> bool {
        match self {
            Self::Free(_) => true,
            Self::Natural(_) | Self::Symbol(_) | Self::Var(_) => false,
            Self::Not(inner) => inner.has_free(),
            Self::Chain(first, rest) => first.has_free() || rest.iter().any(|it| it.1.has_free()),
            Self::Compare(_, left, right) => left.has_free() || right.has_free(),
            Self::All(parts) | Self::Any(parts) => parts.has_free(),
            Self::Cases(cases, otherwise) => cases.has_free() || otherwise.has_free(),
            Self::Item(table, index) => table.distinct().has_free() || index.has_free(),
            Self::Checked(check) => check.plus.has_free() || check.minus.has_free(),
            Self::ArgMax(items) => items.has_free(),
        }
    }
}

impl Free for Quantity {
    fn has_free(&self) -> bool {
        match self {
            Self::Free(_) => true,
            Self::Number(_) | Self::Var(_) => false,
            Self::Ex(value) => value.has_free(),
            Self::Indicator(guard) => guard.has_free(),
            Self::Chain(first, rest) => first.has_free() || rest.iter().any(|it| it.1.has_free()),
            Self::Cases(cases, otherwise) => cases.has_free() || otherwise.has_free(),
            Self::Item(table, index) => table.distinct().has_free() || index.has_free(),
            Self::Pow(base, exponent) => base.has_free() || exponent.has_free(),
            Self::ArgMax(items) => items.has_free(),
        }
    }
}

impl Free for Guard {
    fn has_free(&self) -> bool {
        match self {
            Self::Holds(value) => value.has_free(),
            Self::Compare(_, left, right) => left.has_free() || right.has_free(),
            Self::Not(inner) => inner.has_free(),
            Self::All(parts) | Self::Any(parts) => parts.has_free(),
        }
    }
}

impl Free for Distribution {
    fn has_free(&self) -> bool {
        match self {
            Self::Kets(kets) | Self::Weighted(kets) => kets.has_free(),
            Self::Bernoulli(chance) => chance.has_free(),
            Self::Uniform(low, high) => low.has_free() || high.has_free(),
            Self::Binomial(trials, chance) => trials.has_free() || chance.has_free(),
            Self::Cases(cases, otherwise) => cases.has_free() || otherwise.has_free(),
            Self::Item(table, index) => table.distinct().has_free() || index.has_free(),
        }
    }
}

/// Whether a free constant occurs in what the world does or in what is asked of it: in a sample, an
/// observation, a reward, a discount or a post. The rest of a program is the controller.
pub(in crate::api) fn in_world(program: &Program) -> bool {
    let statement = program.find(|kind| match kind {
        StatementKind::Sample { distribution, .. } => distribution.has_free(),
        StatementKind::Observe { value, .. } | StatementKind::Condition(value) => value.has_free(),
        StatementKind::Reward { amount, .. } => amount.item.has_free(),
        StatementKind::Discount(factor) => factor.has_free(),
        _ => false,
    });
    let mut posts = program.queries.iter().flat_map(|query| {
        let post = if let QueryKind::Post(post) = &query.kind { Some(post) } else { None };
        post.into_iter().chain(&query.given)
    });
    statement.is_some() || posts.any(|post| post.item.has_free())
}
