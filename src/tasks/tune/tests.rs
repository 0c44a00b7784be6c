//! Staircases and actual worlds of random filters, against a direct sum over their histories.

use rand::{Rng, SeedableRng};

use super::Optimality;
use crate::base::budget::Budget;
use crate::base::number::{Exact, Rational, natural};
use crate::engines::scheduler::{Answer, Options};
use crate::lang::core::Comparison;
use crate::testing::for_seeds;
use crate::{Program, Question};

const ROUNDS: u32 = 3;

/// A hidden bit that is watched through noise for some rounds, while a guard on its belief holds.
struct Filter {
    /// The chance that the bit is 1 at first, after a 0 and after a 1, and the believed and the actual accuracy.
    chances: [Rational; 5],
    comparison: Comparison,
    shape: u32,
}

impl Filter {
    fn new(seed: u64) -> Self {
        let mut random = rand_pcg::Pcg64::seed_from_u64(seed);
        let comparisons = [Comparison::Lt, Comparison::Le, Comparison::Gt, Comparison::Ge];
        Self {
            chances: [(); 5].map(|()| natural(random.random_range(1..5)) / natural(5)),
            comparison: comparisons[random.random_range(0..4_usize)],
            shape: random.random_range(0..3),
        }
    }

    fn program(&self) -> Program {
        let ([first, rise, stay, accuracy, _], op) = (&self.chances, self.comparison.symbol());
        let guard = match self.shape {
            0 => format!("Pr(x) {op} q"),
            1 => format!("!(Pr(x) {op} 2 * q * Pr(!x))"),
            _ => format!("(Pr(x) {op} q || Pr(x) {op} 1 - q)"),
        };
        let text = format!(
            "const accuracy = {accuracy}; x = sample(bernoulli({first}));
             while (n < {ROUNDS} && {guard}) {{
                 n = n + 1; reward rounds += 1;
                 x = sample(x ? bernoulli({stay}) : bernoulli({rise}));
                 y = sample(x ? bernoulli(accuracy) : bernoulli(1 - accuracy)); observe y;
             }}"
        );
        Program::parse("filter", &text).unwrap()
    }

    /// Pr(x) at the end, and the expected rounds, in a world of this accuracy.
    fn values(&self, q: &Rational, accuracy: &Rational) -> [Rational; 2] {
        let [first, rise, stay, believed, _] = &self.chances;
        let not = |chance: &Rational| natural(1) - chance;
        // Weights of x = 0 and x = 1, one round later and after seeing `y`.
        let step = |[zero, one]: &[Rational; 2], accuracy: &Rational, y: bool| {
            let fit = if y { accuracy.clone() } else { not(accuracy) };
            [(zero * not(rise) + one * not(stay)) * not(&fit), (zero * rise + one * stay) * fit]
        };
        let start = [not(first), first.clone()];
        let (mut values, mut pending) = ([natural(0), natural(0)], vec![(start.clone(), start, 0)]);
        while let Some((belief, world, round)) = pending.pop() {
            let chance = &belief[1] / (&belief[0] + &belief[1]);
            let test = |limit: Rational| self.comparison.holds(chance.cmp(&limit));
            let goes_on = match self.shape {
                0 => test(q.clone()),
                1 => !test(natural(2) * q * not(&chance)),
                _ => test(q.clone()) || test(not(q)),
            };
            if round < ROUNDS && goes_on {
                values[1] += &world[0] + &world[1];
                pending.extend(
                    [false, true].map(|y| {
                        (step(&belief, believed, y), step(&world, accuracy, y), round + 1)
                    }),
                );
            } else {
                values[0] += &world[1];
            }
        }
        values
    }
}

fn holds(answer: &Answer, value: &Rational) -> bool {
    let [lower, upper] = [answer.bounds.lower, answer.bounds.upper].map(Rational::from_float);
    answer.exact.as_ref().is_none_or(|exact| *exact == Exact::Finite(value.clone()))
        && lower.is_none_or(|lower| lower <= *value)
        && upper.is_none_or(|upper| *value <= upper)
}

#[test]
fn a_staircase_holds_at_every_setting_and_its_verdict_is_true() {
    for_seeds(0..12, |seed| {
        let (filter, limit) = (Filter::new(seed), natural(3 + seed % 4) / natural(10));
        let question = Question::default().vary("q=0..1").unwrap().maximise("reward rounds");
        let question = question.require(&format!("Pr(x) <= {limit}")).unwrap();
        let model = filter.program().compile(&question).unwrap();
        let tuning = model.tune(&Options::default(), &Budget::default()).unwrap();
        let at = |q: &Rational| filter.values(q, &filter.chances[3]);
        let best = tuning.setting.first().map(|(_, q)| at(q));
        assert!(best.as_ref().is_none_or(|[risk, _]| *risk <= limit));
        let is_proved = matches!(tuning.verdict, Optimality::ProvedBest | Optimality::NoneExists);
        assert_eq!(is_proved, tuning.is_staircase);
        for trial in &tuning.trials {
            let range = &trial.setting[0];
            let near = range.width() / natural(1 << 40);
            let low = if range.has_low { range.low.clone() } else { &range.low + &near };
            let high = if range.has_high { range.high.clone() } else { &range.high - &near };
            for q in [low, range.inside(), high] {
                let [risk, rounds] = at(&q);
                assert!(
                    holds(&trial.answers[0], &rounds) && holds(&trial.answers[1], &risk),
                    "q = {q}"
                );
                let beats = best
                    .as_ref()
                    .is_none_or(|best| rounds > &best[1] + natural(1) / natural(100_000));
                assert!(!(is_proved && risk <= limit && beats), "q = {q}");
            }
        }
    });
}

#[test]
fn an_actual_world_is_bounded_whatever_the_size_of_the_controller() {
    for_seeds(0..40, |seed| {
        let (filter, q) = (Filter::new(seed), natural(1 + seed % 7) / natural(8));
        let question = Question::default().constant("q", q.clone()).post("Pr(x)").reward("rounds");
        let question = question.actual("accuracy", filter.chances[4].clone());
        let model = filter.program().compile(&question).unwrap();
        for max_states in [None, Some(1 + seed as usize % 5)] {
            let options = Options { max_states, ..Options::default() };
            let answers = model.solve(&options, &Budget::default()).unwrap();
            for (answer, value) in answers.iter().zip(filter.values(&q, &filter.chances[4])) {
                assert!(holds(answer, &value), "{answer:?} misses {value}");
                assert!(max_states.is_some() || answer.limit().is_none(), "{answer:?}");
            }
        }
    });
}
