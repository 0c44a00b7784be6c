//! Ranges of random values against their evaluation in every state.

use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64;

use super::*;
use crate::semantics::flow::eval;
use crate::testing::for_seeds;

impl VariableRanges for [ValueRange; 2] {
    fn of_variable(&self, variable: VarId) -> ValueRange {
        self[variable.index()]
    }
}

impl Refine for [ValueRange; 2] {
    fn set(&mut self, variable: VarId, range: ValueRange) {
        self[variable.index()] = range;
    }
}

fn draw(random: &mut Pcg64, depth: u32) -> Value {
    use Arith::*;
    use Comparison::*;
    if depth == 0 || random.random_ratio(1, 4) {
        return match random.random() {
            true => Value::Var(VarId(random.random_range(0..2))),
            false => Value::Natural(*[0, 1, 2, 3, u64::MAX].choose(random).unwrap()),
        };
    }
    let [a, b, c] = [(); 3].map(|()| Box::new(draw(random, depth - 1)));
    match random.random_range(0..10) {
        0 => Value::Not(a),
        1 => Value::All(vec![*a, *b]),
        2 => Value::Any(vec![*a, *b]),
        3 => Value::Cases(vec![(*a, *b)], c),
        4 => Value::item(&Table::new("t", vec![*a, *b]), c.apply(Min, Value::Natural(1))),
        5 | 6 => Value::Compare(*[Eq, Ne, Lt, Le, Gt, Ge].choose(random).unwrap(), a, b),
        _ => Value::Chain(
            a,
            vec![(*[Add, Sub, Mul, Div, Rem, Min, Max].choose(random).unwrap(), *b)],
        ),
    }
}

#[test]
fn ranges_truths_and_refinements_hold_in_every_state() {
    let holds = |range: ValueRange, value| (range.low..=range.high).contains(&value);
    for_seeds(0..2000, |seed| {
        let random = &mut Pcg64::seed_from_u64(seed);
        let ranges = [(); 2].map(|()| {
            let low = random.random_range(0..3);
            ValueRange::new(low, *[low, low + 1, low + 3, u64::MAX].choose(random).unwrap())
        });
        let value = draw(random, 3);
        let values = |at: usize| {
            [0, 1, 2, 3, 4, 5, u64::MAX].into_iter().filter(move |&it| holds(ranges[at], it))
        };
        for state in values(0).flat_map(|x| values(1).map(move |y| [x, y])) {
            let Ok(result) = eval::value(&value, &|id| state[id.index()]) else { continue };
            assert!(holds(ranges.of(&value), result), "{value:?} in {state:?}");
            assert_ne!(ranges.truth(&value), Some(result == 0), "{value:?} in {state:?}");
            let mut refined = ranges;
            assert!(refined.assume(&value, result != 0), "{value:?} in {state:?}");
            assert!((0..2).all(|at| holds(refined[at], state[at])), "{value:?} in {state:?}");
        }
    });
}
