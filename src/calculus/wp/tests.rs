//! The paper's theorems, on seeded random programs and random starting beliefs.

use dashu_ratio::RBig;
use num_traits::One;
use rand::{Rng, SeedableRng};

use super::store::{Form, Node};
use super::*;
use crate::base::brackets::layout;
use crate::base::number::{natural, to_fast};
use crate::base::stop::Stop;
use crate::lang::check::Request;
use crate::lang::compile_text;
use crate::lang::core::QueryKind;
use crate::testing::random::{Features, Generator};
use crate::testing::reference::{self, Belief, Reference};
use crate::testing::{
    assert_covered, checked, direct, for_seeds, fraction, modelling, seed_counts_if, shrinking,
    skip_seed,
};

const UNROLL: u64 = 3;
const LOOP_FREE: Features =
    Features { bounded_loops: false, loops: false, choose: false, belief_guards: true, digits: 0 };
const EVERYTHING: Features =
    Features { bounded_loops: true, loops: true, choose: true, ..LOOP_FREE };

/// Posts outside the paper's grammar.
const NONLINEAR: [&str; 5] = [
    "Ex(x * x) - Ex(x) * Ex(x)",
    "Ex(x * [y = 1]) / Pr(y = 1) + a / (1 + b)",
    "min(Pr(z), 1 - Pr(z)) + max(a, Ex(y))",
    "(Ex(x) + a) % (1/4 + Pr(y))",
    "Pr(x = 1) * Pr(y = 1) > 0.1 || a = 1 ? Ex(z) : 1 / (1 + Ex(x))",
];

fn wp(program: &Program, query: usize, maximise: bool) -> Built<Preexpectation<'_>> {
    let premises = Premises { any_start: true, declared: true, unroll: Some(UNROLL) };
    Preexpectation::new(program, &program.queries[query], maximise, premises, &Budget::default())
}

/// A belief whose hidden variables are correlated, with all values below `limit`.
fn random_belief(program: &Program, limit: u64, seed: u64) -> Belief {
    let mut random = rand_pcg::Pcg64::seed_from_u64(seed);
    let mut state: Vec<u64> =
        program.variables.iter().map(|_| random.random_range(0..limit)).collect();
    let mut belief = Belief::new();
    for _ in 0..random.random_range(1..6) {
        for (value, _) in state.iter_mut().zip(&program.variables).filter(|(_, it)| it.hidden) {
            *value = random.random_range(0..limit);
        }
        belief.insert(state.clone(), natural(random.random_range(1..5)));
    }
    let total: Rational = belief.values().sum();
    belief.into_iter().map(|(state, weight)| (state, weight / &total)).collect()
}

fn value_on(wp: &Preexpectation<'_>, belief: &Belief, constants: &[RBig]) -> Rational {
    let belief = belief.iter().map(|(state, chance)| (state.clone(), to_fast(chance))).collect();
    from_fast(&wp.calculus.store.evaluate(wp.pre, &belief, constants))
}

fn symbolic(text: &str, post: &str) -> Program {
    let request = Request { posts: vec![post.to_owned()], symbolic: true, ..Request::default() };
    compile_text(text, &request).unwrap_or_else(|errors| panic!("{errors}"))
}

fn text_of(program: &str, post: &str) -> String {
    wp(&symbolic(program, post), 0, true).unwrap().text().unwrap()
}

/// Checks the predicate, and its text once parsed again, against the operational semantics.
/// Returns false if one is too large to be built or printed.
fn is_checked(text: &str, post: &str, rewards: &[&str], limit: u64, seed: u64) -> bool {
    let (program, maximise) = (checked(text, &[post], rewards), seed.is_multiple_of(2));
    for query in 0..program.queries.len() {
        let reference = Reference { program: &program, query, maximise, unroll: UNROLL };
        let built = wp(&program, query, maximise).and_then(|mut wp| Ok((wp.text()?, wp)));
        let (printed, wp) = match built {
            Err(Stop::Error(CalculusError::TooLarge | CalculusError::TooLong)) => {
                return false;
            }
            built => built.unwrap_or_else(|stop| panic!("{stop:?}\n{text}")),
        };
        assert_eq!(wp.value(), Some(reference.value()), "{post} after\n{text}");
        let again = checked(text, &[&layout(&printed, 0)], &[]);
        let QueryKind::Post(parsed) = &again.queries[0].kind else { panic!("it is a post") };
        for belief in (0..3).map(|round| random_belief(&program, limit, seed * 3 + round)) {
            let expected = reference.value_from(belief.clone());
            assert_eq!(value_on(&wp, &belief, &[]), expected, "{post} on {belief:?} after\n{text}");
            assert_eq!(reference::quantity(&parsed.item, &belief), expected, "{printed}\n{text}");
        }
    }
    true
}

/// Runs [`is_checked`], and demands for the fixed seeds that no predicate is too large to check.
fn assert_sound(text: &str, post: &str, rewards: &[&str], limit: u64, seed: u64) {
    assert_covered(seed_counts_if(is_checked(text, post, rewards, limit, seed)).into(), 1);
}

#[test]
fn wp_is_the_expected_post_and_its_text_means_the_same() {
    for_seeds(0..60, |seed| {
        let mut generator =
            Generator::new(seed, if seed % 3 == 0 { EVERYTHING } else { LOOP_FREE });
        let (text, post) = (generator.program(), generator.post());
        shrinking(&text, |text| assert_sound(text, &post, &["r"], 3, seed));
    });
}

#[test]
fn posts_outside_the_grammar_are_sound_too() {
    for_seeds(0..25, |seed| {
        let text = Generator::new(1000 + seed, LOOP_FREE).program();
        shrinking(&text, |text| {
            assert_sound(text, NONLINEAR[seed as usize % NONLINEAR.len()], &[], 3, seed)
        });
    });
}

#[test]
fn arithmetic_without_ranges_is_that_of_the_natural_numbers() {
    let statements = [
        "a = (a - b) * 2 + 7 / b + a % b;",
        "x = sample(1/3|x - y> + 2/3|(x + a) % (y - 1)>);",
        "y = sample(x > a + 1 ? |x * y / 2> : 0.5|min(y, 3)> + 0.5|max(a - x, b)>);",
        "b = observe [x = y] + [x > 2 * y];",
        "infer (Ex(x) > a / 3 && b != 1) { a = 5 - a - b; }",
    ];
    let posts = NONLINEAR.iter().chain(&["Ex(x * y) + a * Pr(x < y)"]);
    for (seed, post) in (0..).step_by(statements.len()).zip(posts) {
        for (seed, statement) in (seed..).zip(statements) {
            let text = format!("hidden x, y; observable a, b; y = y + a; {statement}");
            assert_sound(&text, &post.replace('z', "x"), &[], 7, seed);
        }
    }
}

#[test]
fn wp_is_linear() {
    for_seeds(0..25, |seed| {
        let mut generator = Generator::new(2000 + seed, Features { choose: false, ..EVERYTHING });
        let (text, f, g) = (generator.program(), generator.post(), generator.post());
        shrinking(&text, |text| {
            let program = checked(text, &[&f, &g, &format!("3/7 * ({f}) + ({g})")], &[]);
            let belief = random_belief(&program, 3, seed);
            let [f, g, both] =
                [0, 1, 2].map(|i| value_on(&wp(&program, i, true).unwrap(), &belief, &[]));
            assert_eq!(fraction("3/7") * f + g, both);
        });
    });
}

#[test]
fn a_program_leaves_the_chance_of_what_it_does_not_assign() {
    for_seeds(0..25, |seed| {
        let text = Generator::new(3000 + seed, LOOP_FREE).program().replace("diverge", "skip");
        let text = format!("hidden w; observable c;\n{text}");
        let program = checked(&text, &["Pr(w = 1)", "[Pr(c = 1) > 0.5]"], &[]);
        let belief = random_belief(&program, 3, seed);
        for (index, query) in program.queries.iter().enumerate() {
            let QueryKind::Post(post) = &query.kind else { panic!("it is a post") };
            let value = value_on(&wp(&program, index, true).unwrap(), &belief, &[]);
            assert_eq!(value, reference::quantity(&post.item, &belief), "{text}");
        }
    });
}

#[test]
fn the_grammar_is_closed_under_wp() {
    for_seeds(0..50, |seed| {
        let mut generator = Generator::new(4000 + seed, LOOP_FREE);
        let program = checked(&generator.program(), &[&generator.post()], &[]);
        let wp = wp(&program, 0, true).unwrap();
        let store = &wp.calculus.store;
        for term in store.within(&[wp.pre]) {
            match store.node(term) {
                Node::Form(Form::Positive | Form::Zero, gap) => assert!(store.facts(gap[0]).linear),
                Node::Form(form, _) => {
                    assert!(
                        matches!(form, Form::Sum | Form::If | Form::Not | Form::And),
                        "{form:?}"
                    )
                }
                _ => {}
            }
        }
    });
}

#[test]
fn free_constants_stay_symbolic_and_mean_their_values() {
    let mut varied = 0;
    for_seeds(0..60, |seed| {
        let mut generator = Generator::new(5000 + seed, LOOP_FREE);
        let (text, post) = (generator.program(), generator.post());
        let free = symbolic(&text.replace("1/3", "q").replace("0.9", "min(3 * q, 0.9)"), &post);
        let given = checked(&text, &[&post], &[]);
        let belief = random_belief(&given, 3, seed);
        let reference = Reference { program: &given, query: 0, maximise: true, unroll: UNROLL };
        let expected = reference.value_from(belief.clone());
        let mut wp = wp(&free, 0, true).unwrap();
        assert_eq!(value_on(&wp, &belief, &[to_fast(&fraction("1/3"))]), expected, "{text}");
        let printed = match wp.text() {
            Err(Stop::Error(CalculusError::TooLong)) => return,
            text => text.unwrap(),
        };
        varied += usize::from(printed.contains('q'));
        let again = checked(&format!("const q = 1/3;\n{text}"), &[&printed], &[]);
        let QueryKind::Post(parsed) = &again.queries[0].kind else { panic!("it is a post") };
        assert_eq!(reference::quantity(&parsed.item, &belief), expected, "{printed}");
    });
    assert_covered(varied, 11);
}

#[test]
fn predicates_are_short() {
    let cure = "hidden d in 0..1; d = sample(0.75|d> + 0.25|0>);";
    assert_eq!(text_of(cure, "Pr(d = 1)"), "0.75 * Pr(d = 1)");
    assert_eq!(text_of(cure, "[Pr(d = 1) > q]"), "[Pr(d = 1) > 4/3 * q]");
    assert_eq!(text_of("hidden x; y = observe x; n = n + 1;", "n * y"), "Ex(x) + n * Ex(x)");
    assert_eq!(text_of("x = sample(bernoulli(0.9));", "[Pr(x) > q]"), "[q * Ex(1) < 0.9]");
    let coins = "enum Heads, Tails; hidden c, d; infer (Pr(c = Heads) > 1/2) { d = c; c = Tails; }";
    assert_eq!(text_of(coins, "Pr(c != Tails)"), "[Pr(c = Heads) <= 0.5] * Pr(c != Tails)");
}

#[test]
fn a_sum_over_independent_variables_stays_linear_in_size() {
    let names: Vec<String> = (0..30).map(|index| format!("x{index}")).collect();
    let flips: String = names.iter().map(|x| format!("{x} = sample(0.5|{x}> + 0.5|1>);")).collect();
    let post = names.iter().map(|x| format!("Pr({x} = 2)")).collect::<Vec<_>>().join(" + ");
    assert_eq!(text_of(&flips, &post), post.replace("Pr", "0.5 * Pr"));
}

#[test]
fn deep_predicates_are_flattened_so_that_they_parse() {
    let text = "hidden x in 0..1; while^230 (Pr(x) > q) { x = sample(0.5|x> + 0.5|0>); }";
    let printed = text_of(text, "Pr(x)");
    let again = checked(&format!("const q = 0.1; {text}"), &[&printed], &[]);
    let QueryKind::Post(parsed) = &again.queries[0].kind else { panic!("it is a post") };
    let sick = Belief::from([(vec![1], Rational::one())]);
    assert_eq!(reference::quantity(&parsed.item, &sick), fraction("1/16"));
}

#[test]
fn a_loop_that_counts_needs_no_bound() {
    let program = checked("while (i < 5) { i = i + 1; n = n + i; }", &["n"], &[]);
    let premises = Premises { any_start: true, declared: true, unroll: None };
    let wp = Preexpectation::new(&program, &program.queries[0], true, premises, &Budget::default());
    assert_eq!(wp.unwrap().value(), Some(natural(15)));
}

#[test]
fn an_observation_without_a_range_names_the_declaration() {
    let program = checked("hidden x, y; observe x;", &["[Pr(y) > 0.5]"], &[]);
    let Err(Stop::Error(CalculusError::Refused(error))) = wp(&program, 0, true) else {
        panic!("it is refused")
    };
    assert!(program.report(error).to_string().contains("`hidden x in 0..9;`"));
}

#[test]
fn faults_are_found_only_where_runs_reach_them() {
    let fault = |text: &str, post: &str| {
        let program = checked(text, &[post], &[]);
        let found = fault_from_start(&program, &program.queries[0], None, &Budget::default());
        found.unwrap().map(|obligation| program.sources.line(obligation.span))
    };
    let twins = "x = sample(uniform(0, 2));\ny = sample(|x>);\n";
    assert_eq!(fault(&format!("{twins}z = sample(bernoulli(x - y));"), "1"), None);
    assert_eq!(fault(&format!("{twins}z = sample(bernoulli(x * y / 3));"), "1"), Some(3));
    assert_eq!(fault(&format!("hidden z in 0..0;{twins}z = x - y;"), "1"), None);
    assert_eq!(fault(&format!("hidden z in 0..3;{twins}z = x + y;"), "1"), Some(3));
    let table = format!("const T = [0, 1]; hidden z; {twins}");
    assert_eq!(fault(&format!("{table}z = T[x - y];"), "Ex(x < 2 ? T[x] : 0)"), None);
    assert_eq!(fault(&format!("{table}z = T[x];"), "1"), Some(3));
    assert_eq!(fault(&format!("{table}while (T[i] < 2 && i < 3) {{ i = i + 1; }}"), "1"), Some(3));
    assert_eq!(fault(&format!("{table}z = sample(weighted(x, y));"), "1"), Some(3));
}

#[test]
fn signed_variables_and_powers_print_as_they_are_written() {
    let step = "hidden x in -4..4; x = sample(0.75|min(x + 1, 4)> + 0.25|x>);";
    assert_eq!(text_of(step, "Pr(x = -2)"), "0.75 * Pr(x = -3) + 0.25 * Pr(x = -2)");
    assert_eq!(text_of("observable t in -9..9; n = 2;", "n * t"), "2 * t");
    assert_eq!(
        text_of("for i in 1..3 { n = n + i; }", "pow(g, n)"),
        "g * g * g * g * g * g * pow(g, n)"
    );
    assert_eq!(text_of("hidden x in 0..2; condition(x < 2);", "Pr(x)"), "Pr(x = 1) / Pr(x <= 1)");
}

#[test]
fn endless_gains_and_losses_have_no_predicate() {
    let program = checked("while (true) { reward r += 1; reward r -= 1; }", &[], &["r"]);
    let premises = Premises { any_start: true, declared: true, unroll: None };
    let wp = Preexpectation::new(&program, &program.queries[0], true, premises, &Budget::default());
    assert!(matches!(wp, Err(Stop::Error(CalculusError::Refused(_)))));
}

/// The printed predicate, used as the post of a program that only sets up another starting belief, must
/// have the value that the whole program has from that belief.
#[test]
fn the_modelling_language_has_its_predicates() {
    const START: &str = "x = sample(uniform(0, 2)); h[0] = sample(0.25|x> + 0.75|1>); h[1] = 2 - x;
        s = sample(0.5|x - 2> + 0.5|h[0]>); z = 1; a = 2; o[0] = 1; t = -1;";
    let mut compared = 0;
    for_seeds(14..33, |seed| {
        let mut generator = modelling::Generator::new(seed);
        let (text, query, maximise) = (generator.program(), generator.query(), seed % 2 == 0);
        // A conditional may be a whole post, but no part of one.
        if query.contains(" | ") && (query.matches(" | ").count() > 1 || query.contains(['>', '<']))
        {
            return skip_seed();
        }
        let (declarations, body) = text.split_once("reward r += 0;").unwrap();
        // Without the prior, the predicate reads more of the start.
        let body = body.splitn(5, '\n').last().unwrap();
        shrinking(body, |body| {
            let text = |start| format!("{declarations}reward r += 0;\n{start}\n{body}");
            let program = match query.strip_prefix("reward ") {
                Some(reward) => checked(&text(""), &[], &[reward]),
                None => checked(&text(""), &[&query], &[]),
            };
            let premises = Premises { any_start: true, declared: true, unroll: None };
            let wp = Preexpectation::new(
                &program,
                &program.queries[0],
                maximise,
                premises,
                &Budget::default().with_timeout(std::time::Duration::from_secs(20)),
            );
            match &wp {
                Err(Stop::Limit(_) | Stop::Error(CalculusError::TooLarge)) => return skip_seed(),
                Err(Stop::Error(CalculusError::Refused(error)))
                    if error.message().contains("variable power") =>
                {
                    return skip_seed();
                }
                _ => {}
            }
            let expected = direct::value(&text(""), &query, maximise);
            assert_eq!(wp.as_ref().ok().and_then(Preexpectation::value), expected, "{query}");
            let (Ok(mut wp), Some(expected)) = (wp, direct::value(&text(START), &query, maximise))
            else {
                return;
            };
            let printed = match wp.text() {
                Err(
                    Stop::Limit(_) | Stop::Error(CalculusError::TooLarge | CalculusError::TooLong),
                ) => return,
                text => text.unwrap(),
            };
            let found = direct::value(&format!("{declarations}{START}"), &printed, maximise);
            assert_eq!(found, Some(expected), "{query} gave {printed}");
            compared += 1;
        });
    });
    assert_covered(compared, 5);
}
