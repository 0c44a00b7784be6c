//! Tests that the checker rejects false ranges and false invariants, and that the encoding for Z3
//! agrees with the reference semantics.

use rand::{Rng, SeedableRng};

use super::checker::{Certificate, Rule, check, checked_ranges};
use super::solver::BeliefSolver;
use super::*;
use crate::base::budget::Budget;
use crate::base::number::{from_fast, natural, to_fast};
use crate::calculus::wp::calculus::{Calculus, Loop};
use crate::calculus::wp::infer::{Premises, ProposeRanges, Proposer};
use crate::calculus::wp::range::{Range, Ranges, Reached};
use crate::calculus::wp::store::{Built, Store, Term};
use crate::calculus::wp::unroll::Unroll;
use crate::lang::core::{Comparison, Program, Statement, StatementKind};
use crate::testing::counting::{Counting, lower_bound};
use crate::testing::random::{Features, Generator};
use crate::testing::reference::{Belief, Reference, Run};
use crate::testing::{assert_covered, checked, for_seeds, fraction, seed_counts_if, skip_seed};

/// Proposes the inferred ranges, but one time in four something smaller.
struct Liar {
    honest: Proposer,
    random: rand_pcg::Pcg64,
}

impl Liar {
    fn shrink(&mut self, range: &Range) -> Range {
        match self.random.random_range(0..8) {
            0 => range.meet(&Range::between(0, range.greatest().min(4).saturating_sub(1))),
            1 => range.meet(&Range::between(range.least() + 1, range.greatest())),
            _ => range.clone(),
        }
    }
}

impl ProposeRanges for Liar {
    fn assigned(&mut self, store: &mut Store<'_>, by: &Statement, at: &[Range]) -> Built<Range> {
        self.honest.assigned(store, by, at).map(|range| self.shrink(&range))
    }

    fn refined(&mut self, store: &mut Store<'_>, by: Term, at: &[Range]) -> Built<Reached> {
        let refined =
            self.honest.refined(store, by, at)?.filter(|_| self.random.random_ratio(7, 8));
        Ok(refined.map(|ranges| ranges.iter().map(|range| self.shrink(range)).collect()))
    }

    fn tests(&mut self, store: &mut Store<'_>, of: &Statement, at: &[Range]) -> Built<Option<u64>> {
        if self.random.random_ratio(1, 4) { Ok(Some(1)) } else { self.honest.tests(store, of, at) }
    }

    fn closed(&mut self, store: &mut Store<'_>, of: Loop<'_>, at: &Ranges) -> Built<Ranges> {
        Ok(self.honest.closed(store, of, at)?.iter().map(|range| self.shrink(range)).collect())
    }
}

fn counting(seed: u64) -> Program {
    let Counting { text, query, .. } = Counting::new(seed, 0.0);
    match query.strip_prefix("reward ") {
        Some(reward) => checked(&text, &[], &[reward]),
        None => checked(&text, &[query], &[]),
    }
}

#[test]
fn checked_ranges_hold_whatever_is_proposed() {
    for_seeds(0..40, |seed| {
        let program = counting(seed);
        let mut store = Store::new(&program, &Budget::default());
        let mut solver = BeliefSolver::new(Z3::missing(), &mut store).unwrap();
        let honest = Proposer::new(Premises { any_start: false, declared: false, unroll: None });
        let mut liar = Liar { honest, random: rand_pcg::Pcg64::seed_from_u64(seed) };
        let table = checked_ranges(&mut store, &mut solver, &mut liar, false).unwrap();
        let reference = Reference { program: &program, query: 0, maximise: true, unroll: 4 };
        let start = Belief::from([(vec![0; program.variables.len()], natural(1))]);
        let mut pending = vec![Run::new(&program, start)];
        while let Some(run) = pending.pop() {
            let (belief, step) = (run.belief.clone(), reference.step(run));
            let ranges = match step.statement {
                // The test after the last of a bounded loop is not covered.
                Some(it)
                    if matches!(it.kind, StatementKind::While { .. })
                        && step.branches.is_empty() =>
                {
                    continue;
                }
                Some(it) => table.heads.get(&it.id()).or(table.before.get(&it.id())),
                None => table.end.as_ref(),
            };
            for (range, &value) in belief.keys().flat_map(|state| ranges.unwrap().iter().zip(state))
            {
                assert!(range.includes(&Range::between(value, value)), "{:?}", step.statement);
            }
            pending.extend(step.branches.into_iter().map(|branch| branch.run));
        }
    });
}

/// Each loop is offered "the post plus a number where the guard holds", whether that is an invariant or not.
#[test]
#[ignore = "needs Z3"]
fn the_checker_accepts_no_certificate_for_a_false_bound() {
    struct Careless {
        certificate: Certificate,
        surplus: Term,
    }
    impl<'a> crate::calculus::wp::calculus::LoopRule<'a> for Careless {
        fn pre(&mut self, calculus: &mut Calculus<'a>, of: Loop<'a>, post: Term) -> Built {
            let inside = calculus.store.sum(post, self.surplus)?;
            let invariant = calculus.around(of, inside, post)?;
            calculus.phi_above(of, post, invariant, self)?;
            let rule = Rule::Induction { invariant, origin: Origin::Guessed, steps: 0 };
            self.certificate.insert((of.statement.id(), post), rule);
            Ok(invariant)
        }
    }
    let (mut accepted, mut rejected) = (0, 0);
    for_seeds(0..40, |seed| {
        let (program, z3) = (counting(seed), Z3::from_environment());
        let mut prover =
            Prover::new(&program, &program.queries[0], true, &z3, &Budget::default()).unwrap();
        let Some(lower) = lower_bound(&program) else { return skip_seed() };
        if !prover.unproved(true).unwrap().is_empty() {
            return skip_seed();
        }
        let calculus = &mut prover.calculus;
        let post = calculus.ask(&program.queries[0], true).unwrap();
        let mut rule = Careless {
            certificate: Certificate::new(),
            surplus: calculus.store.constant(seed % 4).unwrap(),
        };
        calculus.block(&program.body, post, &mut rule).unwrap();
        match check(calculus, &mut prover.solver, &rule.certificate, post, prover.effort.z3)
            .unwrap()
        {
            Some(proof) => {
                assert!(from_fast(&calculus.store.as_constant(proof.upper).unwrap()) >= lower);
                accepted += 1;
            }
            None => rejected += 1,
        }
    });
    assert_covered(accepted.min(rejected), 8);
}

/// Z3 is asked for a belief on which wp has a value that the reference found on some belief, so it must
/// never answer that there is none.
#[test]
#[ignore = "needs Z3"]
fn the_encoding_misses_no_belief() {
    let features = Features { choose: true, belief_guards: true, ..Features::default() };
    let mut examples = 0;
    for_seeds(0..25, |seed| {
        let mut generator = Generator::new(100 + seed, features);
        let text = generator.program();
        let (declarations, body) = text.split_once("reward r += 0;").unwrap();
        let body = body.splitn(4, '\n').last().unwrap();
        let program = checked(&format!("{declarations}{body}"), &[&generator.post()], &[]);
        let premises = Premises { any_start: true, declared: true, unroll: None };
        let mut calculus = Calculus::new(&program, premises, &Budget::default()).unwrap();
        let post = calculus.ask(&program.queries[0], true).unwrap();
        let pre = calculus.block(&program.body, post, &mut Unroll(None)).unwrap();
        let state = |i: u64| {
            vec![(seed + i) % 3, (seed / 3 + 2 * i) % 3, i * i % 3, seed % 2, seed / 2 % 3]
        };
        let belief = [(0, "1/7"), (1, "2/7"), (5, "4/7")].map(|(i, p)| (state(i), fraction(p)));
        let value = Reference { program: &program, query: 0, maximise: true, unroll: 0 }
            .value_from(belief.into());
        let (store, ranges) = (&mut calculus.store, &calculus.ranges.start);
        let attained =
            store.constant(to_fast(&value)).and_then(|it| store.relate(Comparison::Eq, pre, it));
        let mut solver = BeliefSolver::new(Z3::from_environment(), store).unwrap();
        let found = solver.find(store, attained.unwrap(), ranges, Effort::default().z3).unwrap();
        assert!(matches!(found, Found::Example(_) | Found::Unknown(_)), "{found:?}");
        examples += usize::from(seed_counts_if(matches!(found, Found::Example(_))));
    });
    assert_covered(examples, 25);
}
