//! The certifier accepts what the heuristics propose, and nothing that is wrong.

use dashu_int::{IBig, UBig};
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64;

use super::super::automaton::{Automaton, Choices, NOWHERE};
use super::super::certify::certify;
use super::super::image::image;
use super::super::search::Search;
use super::*;
use crate::base::fuel::Fuel;
use crate::base::number::{Rational, from_ubig};
use crate::semantics::modes::Modes;
use crate::semantics::modes::cone::{Cone, Form, Signs, Test, pairs};
use crate::semantics::modes::transfer::{Summand, Transfer};
use crate::testing::{assert_covered, for_seeds};

/// Calls `test` with a valid automaton for the paper's example, and a way to certify changed copies.
fn with_automaton(
    threshold: &str,
    test: impl FnOnce(&Search, &dyn Fn(&Automaton) -> Vec<Choices>),
) {
    let (flow, budget) = (flow(&treatment(threshold), "Pr(sick)"), Budget::default());
    let (mut search, fuel) = (Search::new(Modes::new(&flow, false)), &mut Fuel::unlimited(&budget));
    search.start(fuel).unwrap();
    search.disambiguate(60, fuel).unwrap();
    let check = |automaton: &Automaton| {
        certify(automaton, &search.modes, &mut Fuel::unlimited(&budget)).unwrap()
    };
    assert!(!has_flaw(&check(&search.automaton)));
    test(&search, &check);
}

fn has_flaw(verdicts: &[Choices]) -> bool {
    verdicts.iter().any(|choices| choices.count() == 0)
}

#[test]
fn a_cone_that_misses_a_belief_is_rejected() {
    with_automaton("0.001", |search, check| {
        // Exact beliefs along all short paths, each with the node that it arrives at.
        let mut arrivals = vec![(0, Box::<[UBig]>::from([UBig::ONE]))];
        let mut tried = 0;
        for turn in 0..300 {
            let (at, point) = arrivals[turn].clone();
            let (node, belief) =
                (&search.automaton.nodes[at], automaton::Beliefs::from(point.clone()));
            let mode = &search.modes[node.mode];
            let taken = node
                .edges()
                .filter(|&(step, _)| belief.choices(mode).contains(mode.moves[step].choice));
            arrivals
                .extend(taken.map(|(step, next)| (next, mode.moves[step].transfer.point(&point))));
            for (i, j) in pairs(point.len()) {
                let short = belief.cone().cap(i, j) * (1.0 - 1e-14);
                let cap =
                    |k, l| if (k, l) == (i, j) { short } else { node.beliefs.cone().cap(k, l) };
                let mut wrong = search.automaton.clone();
                wrong.nodes[at].beliefs = Cone::new(point.len(), cap).into();
                assert!(has_flaw(&check(&wrong)), "node {at}");
                tried += 1;
            }
        }
        assert!(tried > 100);
    });
}

#[test]
fn a_decision_that_the_cone_does_not_settle_is_rejected() {
    with_automaton("0.001", |search, check| {
        let nodes = search.automaton.nodes.iter().enumerate();
        let ambiguous: Vec<_> =
            nodes.filter(|(_, it)| it.choices.are_ambiguous(&search.modes[it.mode])).collect();
        assert!(!ambiguous.is_empty());
        for (at, node) in ambiguous {
            let mut wrong = search.automaton.clone();
            wrong.nodes[at].choices = Choices::only(0);
            assert_eq!(check(&wrong)[at], node.choices, "a claim counts for nothing");
            search.modes[node.mode].choices[1]
                .moves
                .clone()
                .for_each(|step| wrong.nodes[at].next[step] = NOWHERE);
            assert_eq!(check(&wrong)[at].count(), 0);
        }
    });
}

#[test]
fn wrong_edges_points_and_starts_are_rejected() {
    with_automaton("0.1", |search, check| {
        let nodes = &search.automaton.nodes;
        for (at, node) in nodes.iter().enumerate() {
            // A positive and a negative test lead to opposite sides of the threshold.
            if let &[(first, negative), (second, positive)] = &node.edges().collect::<Vec<_>>()[..]
            {
                let mut wrong = search.automaton.clone();
                wrong.nodes[at].next.swap(first, second);
                assert!(negative != positive && check(&wrong)[at].count() == 0);
            }
            if let Some([healthy, sick]) = node.beliefs.point() {
                let near: Box<[UBig]> = Box::new([healthy << 80, (sick << 80) + UBig::ONE]);
                let mut wrong = search.automaton.clone();
                wrong.nodes[at].beliefs = near.into();
                assert!(has_flaw(&check(&wrong)));
            }
        }
        let mut wrong = search.automaton.clone();
        wrong.nodes.swap(0, 1);
        assert_eq!(check(&wrong)[0].count(), 0);
    });
}

fn contains(cone: &Cone, point: &[UBig]) -> bool {
    pairs(point.len()).all(|(i, j)| {
        let ratio = Rational::new(from_ubig(&point[i]), from_ubig(&point[j]));
        Rational::from_float(cone.cap(i, j)).is_none_or(|cap| ratio <= cap)
    })
}

#[test]
fn signs_clips_and_images_hold_for_exact_beliefs_at_the_very_edge() {
    let mut settled = 0;
    for_seeds(0..1500, |seed| {
        let mut random = Pcg64::seed_from_u64(seed);
        let size = random.random_range(2..8);
        let mut draw =
            |most: u64| -> Vec<u64> { (0..size).map(|_| random.random_range(1..=most)).collect() };
        let (centre, nudges) = (draw(1 << 40), [draw(1 << 30), draw(1 << 10), draw(1)]);
        let points = nudges.map(|by| -> Vec<UBig> {
            centre.iter().zip(by).map(|(a, b)| (a + b).into()).collect()
        });
        let cone = points.iter().map(|it| Cone::around(it)).reduce(|a, b| a.hull(&b)).unwrap();
        // Half of the forms vanish on one of the points.
        let mut exact: Vec<_> = draw(19).into_iter().map(|it| IBig::from(it) - 10).collect();
        let dot = |form: &[IBig], point: &[UBig]| {
            form.iter().zip(point).map(|(a, b)| a * b).sum::<IBig>()
        };
        if centre[0] % 2 == 0 {
            let rest = dot(&exact[1..], &points[1][1..]);
            exact.iter_mut().for_each(|it| *it *= &points[1][0]);
            exact[0] = -rest;
        }
        let cells = (0..size * size).map(|at| (at / size, at % size));
        let weights =
            cells.zip((0..size).flat_map(|_| draw(5))).filter(|&((i, j), it)| i == j || it > 2);
        let summands = weights
            .map(|((from, to), weight)| Summand { from, to, weight: weight.into() })
            .collect();
        let transfer = Transfer::new((size, size), summands, &UBig::from(49_u8), false);
        let (forms, after) = ([Form::new(exact)], image(&cone, &transfer));
        for point in &points {
            let sign = Signs::of(dot(&forms[0].exact, point).cmp(&IBig::ZERO));
            assert!(cone.signs(&forms[0]).meets(sign));
            assert!(contains(
                &cone.restrict(&[Test { form: 0, wanted: sign }], &forms).unwrap(),
                point
            ));
            assert!(contains(&after, &transfer.point(point)));
        }
        settled += usize::from(cone.signs(&forms[0]) != Signs::ANY);
    });
    assert_covered(settled, 500);
}
