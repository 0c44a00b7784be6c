use num_traits::Signed;
use rand::{Rng, SeedableRng};

use super::*;
use crate::base::budget::Limit;
use crate::base::number::{Bounds, Exact, Precision, Rational, fraction as ratio, natural};
use crate::base::stop::Stop;
use crate::mdp::solve::{self, Effort, Method, Objective, Problem};
use crate::testing::random::{Features, Generator};
use crate::testing::reference::Reference;
use crate::testing::{assert_covered, checked, for_seeds, fraction, seed_counts_if, shrinking};

fn flow(text: &str, post: &str) -> Flow {
    Flow::new(checked(text, &[post], &[]))
}

fn closed(flow: &Flow) -> Unfolding<'_> {
    let mut unfolding = Unfolding::new(flow, Extent::default());
    unfolding.grow(1_000_000, &Budget::default()).unwrap();
    assert!(unfolding.is_closed());
    unfolding
}

fn value(unfolding: &Unfolding<'_>, query: usize, objective: Objective) -> Rational {
    let problem = Problem {
        mdp: unfolding.mdp(),
        query: Some(query),
        target: None,
        objective,
        frontier: &|_| Bounds::UNKNOWN,
    };
    let solution = solve::bounds(&problem, Precision::default(), Method::Auto, &Budget::default());
    match solve::exact(&problem, &solution, Effort::Full, &Budget::default()) {
        Ok(Some(Exact::Finite(value))) => value,
        other => panic!("{other:?}"),
    }
}

fn agree_with_the_reference(seeds: std::ops::Range<u64>, digits: usize) {
    for_seeds(seeds, |seed| {
        let features = Features {
            bounded_loops: true,
            loops: false,
            choose: true,
            belief_guards: true,
            digits,
        };
        let mut generator = Generator::new(seed, features);
        let (text, post) = (generator.program(), generator.post());
        shrinking(&text, |text| {
            let program = checked(text, &[&post], &["r"][..(seed % 2) as usize]);
            let flow = Flow::new(program.clone());
            let unfolding = closed(&flow);
            let (objective, maximise) =
                if seed % 3 == 0 { (Objective::Min, false) } else { (Objective::Max, true) };
            for query in 0..program.queries.len() {
                let expected = Reference { program: &program, query, maximise, unroll: 0 }.value();
                assert_eq!(value(&unfolding, query, objective), expected, "{post}");
            }
        });
    });
}

#[test]
fn random_programs_agree_with_the_reference() {
    agree_with_the_reference(0..1500, 0);
}

#[test]
fn weights_widen_without_changing_a_value() {
    for (digits, first) in [(5, 2000), (10, 3000), (20, 4000), (40, 5000)] {
        agree_with_the_reference(first..first + 150, digits);
    }
}

#[test]
fn weights_are_exact_on_both_sides_of_every_word_boundary() {
    for bits in (28..=36).chain(60..=68).chain(92..=98).chain(124..=132) {
        for offset in [-1, 0, 1] {
            let whole = (num_bigint::BigInt::from(1) << bits) + offset;
            let text = format!(
                "x = sample(bernoulli(1 / {whole}));
                 while^3 (!seen) {{ x = sample(bernoulli((1 + x) / 3)); y = sample(bernoulli(x ? 1/2 : 1 / {whole})); seen = observe y; }}"
            );
            let program = checked(&text, &["Ex(3 * x + 1) * Pr(x)"], &[]);
            let expected =
                Reference { program: &program, query: 0, maximise: true, unroll: 0 }.value();
            assert_eq!(value(&closed(&Flow::new(program)), 0, Objective::Max), expected, "{text}");
        }
    }
}

#[test]
fn banded_matrices_agree_with_the_reference_in_every_width() {
    for (cells, stay) in
        [(9, "0.6"), (24, "0.123456789"), (17, "0.12345678901234567"), (40, "1e-30")]
    {
        let text = format!(
            "x = sample(uniform(1, {cells}));
             while^4 (!seen) {{
                 x = sample({stay}|x> + (1 - {stay}) / 2|(x + 1) % {cells}> + (1 - {stay}) / 2|x - 2>);
                 y = sample(bernoulli((1 + x % 3) / 5)); seen = observe y;
             }}"
        );
        let program = checked(&text, &["Ex(x) * Pr(x > 3)"], &[]);
        let expected = Reference { program: &program, query: 0, maximise: true, unroll: 0 }.value();
        assert_eq!(value(&closed(&Flow::new(program)), 0, Objective::Max), expected, "{text}");
    }
}

#[test]
fn equal_beliefs_meet_however_long_their_weights_were() {
    // Evidence for and against cancels, so the beliefs are the 2 * 6 - 1 net counts inside the thresholds.
    for odds in ["2", "1000003", "100000000000000000039"] {
        let power = [odds; 6].join(" * ");
        let text = format!(
            "x = sample(bernoulli(1/2));
             while (Pr(x) < {power} * Pr(!x) && Pr(!x) < {power} * Pr(x)) {{
                 t = sample(bernoulli((x ? {odds} : 1) / ({odds} + 1))); observe t; n = n + 1;
             }}"
        );
        let flow = flow(&text, "1");
        // Beside those: the start and the one final state.
        assert_eq!(closed(&flow).mdp().state_count(), 11 + 2);
    }
}

#[test]
fn an_observation_frees_the_variables_that_it_explains() {
    let text = "c = sample(bernoulli(1/3));
        a = sample(bernoulli(c ? 0.9 : 0.2)); a2 = sample(0.7|a> + 0.3|1 - a>);
        b = sample(bernoulli(c ? 0.6 : 0.3)); b2 = sample(0.8|b> + 0.2|1 - b>);
        observe c;";
    let flow = flow(text, "Ex(a + a2 + b + b2)");
    let unfolding = closed(&flow);
    let finals: Vec<_> = unfolding
        .mdp()
        .states()
        .filter(|&state| unfolding.location(state) == Location::EXIT)
        .collect();
    assert_eq!(finals.len(), 2);
    assert_eq!(
        unfolding.belief(finals[0]).describe(&flow, 4),
        [
            "a, a2: 0.56|0, 0> + 0.24|0, 1> + 0.06|1, 0> + 0.14|1, 1>",
            "b, b2: 0.56|0, 0> + 0.14|0, 1> + 0.06|1, 0> + 0.24|1, 1>"
        ]
    );
}

#[test]
fn posts_over_many_independent_variables_need_no_joint_belief() {
    let names: Vec<_> = (0..60).map(|index| format!("x{index}")).collect();
    let text: String =
        names.iter().map(|name| format!("{name} = sample(bernoulli(1/2));")).collect();
    let (sum, any) = (names.join(" + "), names.join(" || "));
    for (post, expected) in [
        (format!("Ex({sum} + x0)"), "61/2"),
        (format!("Pr(!({any}))"), "1/1152921504606846976"),
        (format!("Pr({sum} <= 1)"), "61/1152921504606846976"),
        (format!("Pr({})", names.join(" && ")), "1/1152921504606846976"),
    ] {
        assert_eq!(
            value(&closed(&flow(&text, &post)), 0, Objective::Max),
            fraction(expected),
            "{post}"
        );
    }
}

const ENDLESS: &str = "x = sample(uniform(0, 7));
    while (Pr(x = 0) < 0.99) { x = sample(0.7|x> + 0.3|(x + 1) % 8>); t = sample(bernoulli((1 + x) / 10)); observe t; }";

/// The model of 20,000 states that so many threads make.
fn printed(flow: &Flow, threads: usize) -> String {
    rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap().install(|| {
        let mut unfolding = Unfolding::new(flow, Extent::default());
        unfolding.grow(20_000, &Budget::default()).unwrap();
        format!("{:?} {}", unfolding.mdp(), unfolding.work())
    })
}

#[test]
fn the_model_is_the_same_for_any_number_of_threads() {
    let flow = flow(ENDLESS, "Pr(x = 0)");
    assert!(printed(&flow, 1) == printed(&flow, 3));
}

/// With beliefs over 3,000 cells, batches are large enough for several threads to make room for them. Observing leaves the
/// expected mean as it was.
#[test]
fn long_beliefs_are_stored_whole() {
    let text = "x = sample(uniform(0, 2999));
        for i in 1..5 { t = sample(weighted(1 + (x + i * d) % 7 for d in 0..3)); observe t; }";
    let flow = flow(text, "Ex(x)");
    assert!(printed(&flow, 1) == printed(&flow, 3));
    assert_eq!(value(&closed(&flow), 0, Objective::Max), fraction("2999/2"));
}

/// Each expansion adds 300 states, and so more than 80 · 300 units of work. A whole batch would have 18 expansions.
#[test]
fn states_with_many_successors_do_not_take_the_work_far_past_its_limit() {
    let text = "while (1) { x = sample(uniform(0, 299)); d = observe x; n = 300 * n + d; }";
    let flow = flow(text, "n");
    let mut unfolding = Unfolding::new(&flow, Extent::default());
    unfolding.grow_until(usize::MAX, 100_000, &Budget::default()).unwrap();
    assert!((100_000..150_000).contains(&unfolding.work()), "{}", unfolding.work());
}

#[test]
fn limits_on_states_and_depth_are_kept() {
    let flow = flow(ENDLESS, "1");
    let cut = |extent, limit| {
        let mut unfolding = Unfolding::new(&flow, extent);
        assert!(
            matches!(unfolding.grow(usize::MAX, &Budget::default()), Err(Stop::Limit(found)) if found == limit)
        );
        unfolding.mdp().state_count()
    };
    // The start, then a full binary tree: each expansion adds two states.
    assert_eq!(cut(Extent { max_states: Some(101), max_depth: None }, Limit::States), 100);
    assert_eq!(cut(Extent { max_states: None, max_depth: Some(5) }, Limit::Depth), 1 + 31);
}

/// The long way round is the likelier one, so many states are first reached too deep.
#[test]
fn exactly_the_states_within_the_greatest_depth_are_expanded() {
    for_seeds(0..40, |seed| {
        let mut random = rand_pcg::Pcg64::seed_from_u64(seed);
        let [leap, size, most] = [2..9, 30..200, 3..14].map(|range| random.random_range(range));
        let text = format!(
            "while (n < {size}) {{ x = sample(0.998|1> + 0.001|{leap}> + 0.001|3 * {leap}>); d = observe x; n = n + d; }}"
        );
        let flow = flow(&text, "n");
        let mut unfolding =
            Unfolding::new(&flow, Extent { max_states: None, max_depth: Some(most) });
        _ = unfolding.grow(usize::MAX, &Budget::default());
        let (mdp, mut layer) = (unfolding.mdp(), vec![StateId::INITIAL]);
        let mut seen = std::collections::BTreeSet::from([StateId::INITIAL]);
        for depth in 0..=most {
            for &state in layer.iter().filter(|&&it| unfolding.location(it) != Location::EXIT) {
                assert_eq!(mdp.is_frontier(state), depth == most, "{text}");
            }
            let next = layer.iter().flat_map(|&state| mdp.successors(state));
            layer = next.copied().filter(|&state| seen.insert(state)).collect();
        }
        assert_eq!(seen.len(), mdp.state_count());
    });
}

#[test]
fn labels_name_options_and_observations() {
    let flow = flow(
        "c = sample(0.5|Heads> + 0.5|Tails>); choose look { observe c; } or { skip; }",
        "Pr(c = Heads)",
    );
    let labels = closed(&flow).labels(StateId::INITIAL);
    let described: Vec<_> =
        labels.iter().map(|label| (label.option, label.seen.join(" "))).collect();
    assert_eq!(
        described,
        [(Some("look"), "Heads Tails".to_owned()), (Some("option2"), String::new())]
    );
}

#[test]
fn guards_are_exact_however_near_the_tie() {
    for_seeds(0..40, |seed| {
        let random = &mut rand_pcg::Pcg64::seed_from_u64(seed);
        let ten = |power: i32| Rational::from_integer(10.into()).pow(power);
        // Weights of very different lengths make some chances underflow.
        let mut prior = || {
            let longest = [1, 15, 30, 400][random.random_range(0..4)];
            let weights: Vec<_> = (0..4)
                .map(|_| {
                    ten(random.random_range(0..longest)) * natural(random.random_range(1..1000))
                })
                .collect();
            let total: Rational = weights.iter().sum();
            weights.into_iter().map(|weight| weight / &total).collect::<Vec<_>>()
        };
        let (a, b) = (prior(), prior());
        let kets = |chances: &[Rational]| {
            (0..4).map(|at| format!("{}|{at}>", chances[at])).collect::<Vec<_>>().join(" + ")
        };
        let greater: Rational =
            (0..4).flat_map(|i| (0..i).map(move |j| (i, j))).map(|(i, j)| &a[i] * &b[j]).sum();
        let mean: Rational = (0..4).map(|at| &a[at] * natural(at as u64)).sum();
        let mixed = (&mean - &greater * natural(3)) / &b[2];
        for (quantity, exact) in [
            ("Pr(a > b)", greater),
            ("Ex(a)", mean),
            ("(Ex(a) - 3 * Pr(a > b)) / Pr(b = 2)", mixed),
        ] {
            let tests = [-1, 0, 1].into_iter().flat_map(|side| {
                [3, 14, 15, 16, 17, 40].map(|digits| {
                    let threshold =
                        &exact + exact.abs() * ten(-digits) * Rational::from_integer(side.into());
                    let (op, negative) = (
                        ["<", "=", ">"][(1 - side) as usize],
                        if threshold.is_negative() { "0 - " } else { "" },
                    );
                    format!(
                        "infer ({quantity} {op} {negative}{}) {{ right = right + 1; }}",
                        threshold.abs()
                    )
                })
            });
            // The loop stores the belief, which interns its factors.
            let text = format!(
                "a = sample({}); b = sample({}); while (n < 2) {{ n = n + 1; {} }}",
                kets(&a),
                kets(&b),
                tests.collect::<String>()
            );
            assert_eq!(
                value(&closed(&flow(&text, "right")), 0, Objective::Max),
                natural(36),
                "{text}"
            );
        }
    });
}

#[test]
fn remembered_updates_agree_with_the_reference_for_any_number_of_threads() {
    let text = "a = sample(uniform(1, 4)); b = sample(uniform(1, 3)); c = sample(bernoulli(a / 5));
        while (n < 4 && Pr(a > b) < 0.9) {
            choose { x = sample(bernoulli(b / 4)); observe x; }
            or { x = sample(bernoulli(c ? 0.123456789012345678901234567 : 0.5)); observe x; }
            or { observe c; }
            n = n + 1;
        }";
    let program = checked(text, &["Pr(a = 2 && b = 1) * Ex(a * b + c)"], &[]);
    let expected = Reference { program: &program, query: 0, maximise: true, unroll: 5 }.value();
    assert_eq!(value(&closed(&Flow::new(program)), 0, Objective::Max), expected);

    let flow = flow(&text.replace("n < 4", "n < 30"), "Pr(a > b)");
    assert!(printed(&flow, 1) == printed(&flow, 3));
}

/// The exact probabilities, successors and rewards of one expanded state.
fn described(unfolding: &Unfolding<'_>, state: StateId, out: &Expansions) -> Vec<String> {
    let words = |target: &expansions::Target| match target {
        expansions::Target::Known(state) => unfolding.states.store.get(*state),
        expansions::Target::New { place, .. } => &out.words[place.clone()],
    };
    let (mut lines, mut start) = (vec![format!("{state:?} {:?}", out.states[0].choose)], (0, 0));
    for choice in &out.choices {
        let (branches, rewards) = std::mem::replace(&mut start, (choice.branches, choice.rewards));
        let branches = &out.branches[branches..choice.branches];
        let total = branches.iter().map(|branch| &branch.weight).sum();
        lines.push(format!("{:?}", choice.observe));
        lines.extend(branches.iter().map(|it| {
            format!("{} {} {:?}", it.seen, ratio(&it.weight, &total), words(&it.target))
        }));
        let rewards =
            out.rewards[rewards..choice.rewards].iter().filter(|it| !it.numerator.is_zero());
        lines.extend(
            rewards
                .map(|it| format!("{} earns {}", it.query, ratio(&it.numerator, &it.denominator))),
        );
    }
    lines
}

#[test]
fn a_plan_expands_a_state_as_its_statements_do() {
    let mut planned = 0;
    for_seeds(0..200, |seed| {
        let digits = [0, 0, 4, 9][seed as usize % 4];
        let features =
            Features { choose: true, belief_guards: seed % 3 == 0, digits, ..Features::default() };
        let mut generator = Generator::new(seed, features);
        let program = generator.program();
        let (start, body) = program.split_at(program.match_indices(';').nth(4).unwrap().0 + 1);
        let reading = "t = sample(bernoulli((1 + x + z) / (6 + y))); observe t;";
        let text = format!(
            "{start} x = sample(uniform(0, 2)); y = x % 2; while (n < 9) {{ {body} {reading} n = n + 1; }}"
        );
        let flow = Flow::new(checked(&text, &[&generator.post()], &["r"]));
        let (mut unfolding, budget) =
            (Unfolding::new(&flow, Extent::default()), &Budget::default());
        unfolding.grow(40, budget).unwrap();
        let before = planned;
        for state in unfolding.mdp().states().take(40) {
            unfolding.add_plans(&[Waiting { state, mass: 0.0 }; 40 * plan::SAMPLING], budget);
            let [mut compiled, mut interpreted] = [(); 2].map(|()| Expansions::default());
            let Unfolding { plans, tables, states, .. } = &unfolding;
            if plans.expand(states.store.get(state), tables, &states.store, &mut compiled) {
                unfolding.expand(state, budget, &mut interpreted);
                assert_eq!(
                    described(&unfolding, state, &compiled),
                    described(&unfolding, state, &interpreted),
                    "{text}"
                );
                planned += 1;
            }
        }
        seed_counts_if(planned > before);
    });
    assert_covered(planned, 300);
}

/// Some hidden variables that depend on earlier ones, and then evidence among other statements.
fn network(random: &mut impl Rng) -> Vec<String> {
    let mut lines = vec![
        "hidden v[8]; seen = 0; never = 0; reward r += 0; v[0] = sample(bernoulli(1/3));"
            .to_owned(),
    ];
    for at in 1..16 {
        let [a, b] = [(); 2].map(|()| format!("v[{}]", random.random_range(0..at.min(8))));
        let sample = format!("sample(bernoulli((1 + {a} + seen + {b} * {}) / 5))", at % 2);
        lines.push(match if at < 8 { 0 } else { random.random_range(1..12) } {
            0 => format!("v[{at}] = {sample};"),
            1 => format!("{b} = {sample};"),
            2 => format!("seen = observe {a};"),
            3 => format!("reward r += Pr({a}) * Pr({b});"),
            4 => format!("infer (Pr({a}) > 1/3) {{ seen = 1 - seen; }}"),
            5 => format!("if (seen) {{ condition({a} || {b}); }}"),
            6 => "discount 1/2; seen = 1 - seen;".to_owned(),
            _ => format!("condition({a} >= {b} || v[{}]);", random.random_range(0..8)),
        });
    }
    lines
}

#[test]
fn sampling_late_and_conditioning_early_change_no_value() {
    let mut reordered = 0;
    for_seeds(0..60, |seed| {
        let lines = network(&mut rand_pcg::Pcg64::seed_from_u64(seed));
        // The checker refuses a reward with `condition`, and `condition` with `discount`.
        let (text, rewards) = match seed % 2 {
            0 => (lines.join("\n").replace("discount 1/2;", ""), &[][..]),
            _ => (lines.join("\n").replace("condition", "observe"), &["r"][..]),
        };
        // Nothing moves across a loop.
        let [moved, written] = [&text, &text.replace('\n', " while (never) { }\n")].map(|text| {
            let program = checked(text, &["Ex(v[1] + 2 * v[7]) * Pr(v[3]) + seen"], rewards);
            let sorted = program.body.iter().map(|it| program.sources.line(it.span)).is_sorted();
            let flow = Flow::keeping(program, &[]);
            let unfolding = closed(&flow);
            (
                sorted,
                (0..=rewards.len())
                    .map(|query| value(&unfolding, query, Objective::Max))
                    .collect::<Vec<_>>(),
            )
        });
        assert!(written.0 && moved.1 == written.1, "{text}");
        reordered += usize::from(seed_counts_if(!moved.0));
    });
    assert_covered(reordered, 5);
}

#[test]
fn a_network_stays_small_in_whatever_order_its_findings_are_written() {
    let model = "hidden x[60], y[60]; x[0] = sample(bernoulli(1/2));
        for i in 1..59 { x[i] = sample(bernoulli(x[i - 1] ? 0.9 : 0.1)); }
        for i in 0..59 { y[i] = sample(bernoulli(x[i] ? 0.8 : 0.2)); }";
    // The findings are antisymmetric, so reversing the chain and swapping 0 and 1 leaves them as they are.
    for index in ["i", "59 - i", "7 * i % 60"] {
        let text =
            format!("{model} for i in 0..59 {{ condition(y[{index}] = [({index}) < 30]); }}");
        let flow =
            Flow::keeping(checked(&text, &["Pr(x[0])", "Pr(!x[59])", "Pr(!x[0])"], &[]), &[]);
        let [first, last, other] =
            [0, 1, 2].map(|query| value(&closed(&flow), query, Objective::Max));
        assert!(first == last && first > other);
    }
}

#[test]
fn a_later_condition_does_not_hide_an_error() {
    let text = "hidden y[8]; x = sample(uniform(0, 3));
        for i in 0..6 { y[i] = sample(bernoulli((1 + x) / 5)); }
        y[7] = sample(bernoulli(x / 2));
        condition(x < 3);
        for i in 0..7 { condition(y[i]); }";
    let flow = Flow::keeping(checked(text, &["Ex(x)"], &[]), &[]);
    let grown = Unfolding::new(&flow, Extent::default()).grow(1000, &Budget::default());
    assert!(matches!(grown, Err(Stop::Error(error)) if error.message().contains("1.5")));
}

#[test]
fn gains_and_losses_are_optimised_together() {
    use crate::engines::scheduler::{Analysis, Options};
    // Each try costs 1 and wins 10 with chance 1/4, so trying until it wins nets 6. Leaving costs 2,
    // and each try before that gains 2 on average, so the worst is to leave at once.
    let text = "while (!done) {
        choose play { reward r -= 1; x = sample(bernoulli(1/4)); done = observe x; reward r += 10 * done; }
        or leave { reward r -= 2; done = 1; }
    }";
    let (flow, options) = (Flow::new(checked(text, &[], &["r"])), Options::default());
    let mut analysis = Analysis::new(&flow, &options);
    analysis.run(&Budget::default(), &|_| ()).unwrap();
    let values: Vec<_> = analysis.answers().into_iter().map(|answer| answer.exact).collect();
    assert_eq!(values, ["-2", "6"].map(|value| Some(Exact::Finite(fraction(value)))));
}
