//! The wording of the errors that lowering finds in constant expressions, and that the engines find in a run.

use dashu_int::UBig;
use dashu_int::ops::BitTest;
use num_traits::{Signed, ToPrimitive};

use super::{Check, Subject, Variable};
use crate::base::argument::ACTUAL;
use crate::base::argument::QUERY;
use crate::base::caps;
use crate::base::diagnostic::Diagnostic;
use crate::base::digits;
use crate::base::number::{Rational, natural, to_relaxed};
use crate::base::source::Span;

/// What is wrong with a statement, a post or a reward, for some values of its variables.
#[derive(Clone, Debug)]
pub(crate) enum Fault {
    Overflow,
    NegativeWeight(Box<Rational>),
    /// The weights add up to this, not to 1.
    WeightSum(Box<Rational>),
    /// The chance of `bernoulli` or `binomial` is above 1.
    Chance(Box<Rational>),
    EmptyRange(u64, u64),
    TooManyValues(u128),
    TooManyTrials(u64),
    TooManyDigits,
    TooManyJointValues,
    NegativePost(Box<Rational>),
    NegativeReward(Box<Rational>),
    ZeroWeights,
    /// A weight reads the belief, and is evaluated in a single state.
    WeightOnBelief,
    /// The exact power with this exponent is too long.
    LongPower(u64),
    /// The check fails on this number.
    Check(Box<Check>, i128),
}

impl Fault {
    /// The number of values of `uniform(low, high)`.
    pub fn uniform_size(low: u64, high: u64) -> Result<u64, Self> {
        match high.checked_sub(low).ok_or(Self::EmptyRange(low, high))? {
            gap if gap < caps::SUPPORT as u64 => Ok(gap + 1),
            gap => Err(Self::TooManyValues(u128::from(gap) + 1)),
        }
    }

    /// Refuses a `binomial` whose exact weights are too large. `denominator` is that of its probability, in lowest
    /// terms.
    pub fn check_binomial(trials: u64, denominator: &UBig) -> Result<(), Self> {
        let (most, words) = (caps::BINOMIAL_TRIALS, denominator.bit_len().div_ceil(64) as u64);
        if trials > most {
            Err(Self::TooManyTrials(trials))
        } else if trials * trials * words > 2 * most * most {
            Err(Self::TooManyDigits)
        } else {
            Ok(())
        }
    }

    /// The error at `span`. `involved` has `name = value` for each variable or constant there.
    pub fn at(self, span: Span, involved: &[String]) -> Diagnostic {
        let is_refusal = matches!(
            self,
            Self::Overflow
                | Self::TooManyValues(_)
                | Self::TooManyTrials(_)
                | Self::TooManyDigits
                | Self::TooManyJointValues
                | Self::LongPower(_)
                | Self::WeightOnBelief
        );
        let (message, help) = match self {
            Self::Check(check, number) => return failed_check(&check, number, span, involved),
            Self::ZeroWeights => (
                "the weights of `weighted` add up to 0".to_owned(),
                "give at least one value a weight above 0",
            ),
            Self::WeightOnBelief => (
                "this weight reads the belief, so it has no value in a single state".to_owned(),
                "use a command that follows exact beliefs: `mc`, `simulate`, or `export` of the belief model",
            ),
            Self::LongPower(exponent) => (
                format!("a power with the exponent {exponent} is too long to hold exactly"),
                "bound the exponent with `min`",
            ),
            Self::Overflow => (
                "a value here does not fit in 64 bits".to_owned(),
                "bound it with `min` or `%`, or end the loop sooner",
            ),
            Self::NegativeWeight(weight) => (
                format!("a weight here is negative: {}", show(&weight)),
                "weights are exact rationals, so `-` does not stop at 0; bound them with `min` and `max`",
            ),
            Self::WeightSum(sum) => (
                format!("the weights add up to {}, not to 1", show(&sum)),
                if (*sum - natural(1)).abs() * natural(50) <= natural(1) {
                    "decimals are exact, so rounded ones fall short or over; write fractions such as `1/3`, or let `weighted(...)` divide them by their sum"
                } else {
                    "change the weights so that they add up to exactly 1, or let `weighted(...)` divide them by their sum"
                },
            ),
            Self::Chance(chance) => (
                format!("this probability is {}, which is more than 1", show(&chance)),
                "a probability lies between 0 and 1; for a percentage, divide by 100",
            ),
            Self::EmptyRange(low, high) => (
                format!("`uniform({low}, {high})` has no value to draw"),
                "put the smaller end first; both ends are included",
            ),
            Self::TooManyValues(count) => (
                format!("this distribution has {count} values; the limit is {}", caps::SUPPORT),
                "a belief lists every possible value, so use a coarser scale",
            ),
            Self::TooManyTrials(trials) => (
                format!(
                    "this distribution has {trials} trials; the limit is {}",
                    caps::BINOMIAL_TRIALS
                ),
                "use fewer trials on a coarser scale",
            ),
            Self::TooManyDigits => (
                "the exact weights of this distribution are too long to hold".to_owned(),
                "use fewer trials, or a probability with fewer digits",
            ),
            Self::TooManyJointValues => (
                format!(
                    "the hidden variables linked here have more than {} joint values, or {} transitions between them",
                    caps::SUPPORT,
                    caps::KERNEL_ENTRIES
                ),
                "use coarser scales, or combine the variables a few at a time",
            ),
            Self::NegativePost(value) => (
                format!("the post is negative in a final state: {}", show(&value)),
                "posts cannot be negative; add a constant, or use `max(0, ...)`",
            ),
            Self::NegativeReward(value) => (
                format!("this reward is negative: {}", show(&value)),
                "rewards cannot be negative; count gains and losses as two rewards",
            ),
        };
        let error = with_values(Diagnostic::error(message).at(span, ""), involved).help(help);
        if is_refusal { error.refusal() } else { error }
    }
}

/// The error for a value outside the range that is declared for a variable.
pub(crate) fn out_of_range(
    variable: &Variable,
    value: u64,
    span: Span,
    involved: &[String],
) -> Diagnostic {
    let mut error = Diagnostic::error(format!(
        "`{}` becomes {value}, outside its declared range",
        variable.name
    ))
    .at(span, "");
    if let Some(range) = &variable.range {
        error = error.at(range.span, "the range");
    }
    with_values(error, involved).help("widen the range, or bound the value with `min` and `max`")
}

/// The error for a check that fails in the statement or post at `within`.
fn failed_check(check: &Check, number: i128, within: Span, involved: &[String]) -> Diagnostic {
    let (message, help) = match &check.subject {
        Subject::Size => return Fault::Overflow.at(within, involved),
        Subject::Observation => return unexpected_observation(check.span),
        Subject::Index(name) => (
            format!("the index {number} is out of range: `{name}` has length {}", check.high + 1),
            format!("indices run from 0 to {}; `0..<len(...)` covers them", check.high),
        ),
        Subject::Variable(name, _) if number < 0 && check.offset == 0 => (
            format!("`{name}` becomes {number}, but it cannot hold a negative number"),
            "declare it with a range that starts below 0, such as `in -5..5`, or use `max(0, ...)`"
                .to_owned(),
        ),
        Subject::Variable(name, _) => (
            format!("`{name}` becomes {number}, outside its declared range"),
            "widen the range, or bound the value with `min` and `max`".to_owned(),
        ),
        Subject::Count(what) => (
            format!("{what} cannot be negative, but this is {number}"),
            "bound it with `max(0, ...)`".to_owned(),
        ),
        Subject::Integer(name) => (
            format!("the item of `{name}` that this value reads is not an integer of 64 bits"),
            "fractions belong in weights and quantities; for a value, scale the table to integers"
                .to_owned(),
        ),
        Subject::Tabulated(name) => (
            format!("an argument of `{name}` is outside the table that was made for it"),
            "declare the ranges of the variables that it reads".to_owned(),
        ),
        Subject::Failure { message, help } => (message.to_string(), (*help).to_owned()),
        Subject::Options => (
            "the range of this `choose` is empty".to_owned(),
            "a choice needs an option; test for the empty range with `if` first".to_owned(),
        ),
    };
    let mut error = Diagnostic::error(message).at(check.span, "");
    if let Subject::Variable(_, Some(range)) = check.subject {
        error = error.at(range, "the range");
    }
    with_values(error, involved).help(help)
}

fn with_values(error: Diagnostic, involved: &[String]) -> Diagnostic {
    // Auxiliary variables, whose names hold a `^`, are left out because users did not write them. Array elements come
    // last, because an index explains more than the many elements do.
    let mut shown: Vec<_> =
        involved.iter().map(String::as_str).filter(|it| !it.contains('^')).collect();
    shown.sort_by_key(|it| it.contains('['));
    match shown.len() {
        0 => error,
        13.. => error.note(format!("with {}, ...", shown[..12].join(", "))),
        _ => error.note(format!("with {}", shown.join(", "))),
    }
}

/// A number for a message: a short decimal if there is one, else the fraction, else an approximation.
pub(crate) fn show(value: &Rational) -> String {
    let near = value.to_f64().unwrap_or(f64::NAN);
    if near.abs() < 1e6
        && let Some(decimal) = digits::positional(&to_relaxed(value))
    {
        decimal
    } else if value.numer().bits() + value.denom().bits() < 400 {
        value.to_string()
    } else {
        format!("about {near:e}")
    }
}

/// The error for an `observe` whose actual result has probability 0 in the controller's belief.
pub(crate) fn unexpected_observation(observe: Span) -> Diagnostic {
    Diagnostic::error(
        "the actual world can show a value here that the controller thinks impossible",
    )
    .at(observe, "")
    .note("the controller has no belief after that, so its behaviour is not defined")
    .help(format!("give that value a small chance in the program, or rule it out in {ACTUAL}"))
}

/// The warning that a post leaves out runs that never end. `what` says which runs those are.
pub(crate) fn endless_runs(what: &str, place: Span) -> Diagnostic {
    Diagnostic::warning(format!("{what}, and a post counts such runs as 0"))
        .at(place, "")
        .note("a post is read only when a run ends, so a risk that it measures comes out too small")
        .help(format!(
            "mark each round with `tick;`, and ask for {}, which counts all runs",
            QUERY.with("\"ever(...)\"")
        ))
}

/// The error for a signed query that would be infinity minus infinity. `when` ends the sentence.
pub(crate) fn undefined_difference(query: &str, when: &str) -> Diagnostic {
    Diagnostic::error(format!(
        "{query} has no value: its expected gains and losses are both infinite{when}"
    ))
    .help("bound the loop, add a `discount`, or ask for the gains and the losses apart")
    .undefined(query)
}
