//! The modes of a program in doubles, as vectors and matrices of one size.

use super::boxes::{Matrix, ROUNDING, TINY, Vector, dot};
use crate::base::number::Bounds;
use crate::semantics::flow::Location;
use crate::semantics::modes::cone::{Signs, Test};
use crate::semantics::modes::{self, Modes};

/// The most coordinates of a belief.
pub(super) const WIDEST: usize = 8;
/// Amounts stay below this, so that no value overflows.
const HUGE: f64 = 1e100;

/// A mode in doubles, padded to `D` coordinates. Each number is within a few units in the last place of
/// the exact one.
pub(super) struct DenseMode<const D: usize> {
    pub location: Location,
    /// The number of coordinates.
    pub size: usize,
    /// Whether the choices are the options of a `choose`.
    pub chooses: bool,
    /// The linear functions whose signs the guards test.
    forms: Vec<Vector<D>>,
    pub choices: Vec<Choice<D>>,
}

pub(super) struct Choice<const D: usize> {
    /// A belief takes this choice if it passes all tests of some case.
    cases: Vec<Vec<Test>>,
    /// By query, the reward as a linear function of the belief.
    pub earned: Vec<Vector<D>>,
    /// One for each observation.
    pub moves: Vec<Move<D>>,
}

pub(super) struct Move<const D: usize> {
    /// The next mode.
    pub target: usize,
    pub matrix: Matrix<D>,
}

impl<const D: usize> DenseMode<D> {
    /// Converts all modes. Fails if a number is too small or too large for the bounds on rounding errors
    /// to hold.
    pub fn all(modes: &Modes) -> Option<Vec<Self>> {
        (0..modes.len()).map(|at| Self::new(&modes[at], modes.flow.program.queries.len())).collect()
    }

    fn new(mode: &modes::Mode, queries: usize) -> Option<Self> {
        let padded = |values: &[f64]| {
            let fits = values.iter().all(|it| *it == 0.0 || (TINY..HUGE).contains(&it.abs()));
            fits.then(|| std::array::from_fn(|k| values.get(k).copied().unwrap_or(0.0)))
        };
        let choice = |choice: &modes::Choice| {
            let mut earned = vec![[0.0; D]; queries];
            for (query, amounts) in &choice.earned {
                // The end further from 0 is taken, so that a tiny amount is rejected and not rounded to
                // 0.
                let ends = amounts.iter().map(|it| Bounds::around_relaxed(it.as_relaxed()));
                let ends = ends.map(|it| if it.upper > 0.0 { it.upper } else { it.lower });
                earned[*query] = padded(&ends.collect::<Vec<_>>())?;
            }
            let moves = mode.moves[choice.moves.clone()].iter().map(|each| {
                let mut matrix = [[0.0; D]; D];
                for entry in &each.transfer.entries {
                    matrix[entry.to][entry.from] = Some(entry.chance).filter(|it| *it >= TINY)?;
                }
                Some(Move { target: each.target, matrix })
            });
            Some(Choice {
                cases: choice.cases.clone(),
                earned,
                moves: moves.collect::<Option<_>>()?,
            })
        };
        let form = |form: &modes::cone::Form| {
            let kept = form
                .exact
                .iter()
                .zip(&form.above)
                .all(|(exact, near)| exact.is_zero() == (*near == 0.0));
            padded(&form.above).filter(|_| kept)
        };
        Some(Self {
            location: mode.place.location,
            size: mode.lumps.count,
            chooses: mode.chooses,
            forms: mode.forms.iter().map(form).collect::<Option<_>>()?,
            choices: mode.choices.iter().map(choice).collect::<Option<_>>()?,
        })
    }

    /// Whether some positive combination of the corners may take a choice.
    pub fn may_take(&self, choice: &Choice<D>, corners: &[Vector<D>]) -> bool {
        let may_pass = |&Test { form, wanted }: &Test| {
            let (form, sizes) = (&self.forms[form], self.forms[form].map(f64::abs));
            let always = |sign: f64| {
                corners.iter().all(|it| sign * dot(form, it) > ROUNDING * dot(&sizes, it))
            };
            (wanted.meets(Signs::POSITIVE) || !always(1.0))
                && (wanted.meets(Signs::NEGATIVE) || !always(-1.0))
        };
        choice.cases.iter().any(|tests| tests.iter().all(may_pass))
    }

    /// The work of finding the choices and the images of one corner.
    pub fn work(&self) -> usize {
        let of = |choice: &Choice<D>| {
            choice.moves.len() + choice.cases.iter().map(Vec::len).sum::<usize>()
        };
        1 + self.choices.iter().map(of).sum::<usize>() * D / 4
    }
}
