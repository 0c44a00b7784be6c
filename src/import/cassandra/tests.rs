use std::fmt::Write;

use rand::{Rng, SeedableRng};

use crate::base::number::{Exact, Rational, natural};
use crate::testing::{for_seeds, fraction};
use crate::{Budget, Engine, ExportOptions, Format, Model, Options, Program, Question};

const HEADER: &str =
    "discount: 0.5\nvalues: reward\nstates: a b c\nactions: x y\nobservations: u v\n";
const PLAIN: &str = "T: * identity\nO: * uniform\n";

fn model(text: &str, constants: &str) -> Model {
    let program = Program::parse_pomdp("m", text).unwrap_or_else(|errors| panic!("{errors}"));
    program
        .compile(&Question::default().constants(constants).unwrap())
        .unwrap_or_else(|errors| panic!("{errors}"))
}

fn exact(model: &Model) -> Rational {
    let options = Options { exact: true, ..Options::default() };
    match model.solve(&options, &Budget::default()).unwrap().remove(0).exact {
        Some(Exact::Finite(value)) => value,
        other => panic!("{other:?}"),
    }
}

#[test]
fn each_form_of_an_entry_means_what_the_specification_says() {
    let by_state = "R: * : a : * : * 1\nR: * : b : * : * 10\nR: * : 2 : * : * 100\n";
    for (start, entries, horizon, value) in [
        ("", by_state, 1, "37"),
        ("start: uniform", by_state, 1, "37"),
        ("start: b", by_state, 1, "10"),
        ("start: 2", by_state, 1, "100"),
        ("start: 0 1 0", by_state, 1, "10"),
        ("start:\n0.5 .25 2.5e-1", by_state, 1, "28"),
        ("start include: a 1", by_state, 1, "11/2"),
        ("start exclude: a", by_state, 1, "55"),
        ("start: 0.333 0.333 0.333", by_state, 1, "37"),
        // Later entries override earlier ones, whichever is the more specific.
        ("start: a", "R: x : a : * : * 5  R: * : * : * : * 2", 1, "2"),
        ("start: a", "R: * : * : * : * 2  R: x : a : * : v 6", 1, "4"),
        ("start: a", "R: * : * : * : * - 2  R: y : a : a\n-1 +0.0", 1, "-1/2"),
        ("start: a", "T: x : a uniform  R: x : a\n3 3\n6 0\n0 0", 1, "2"),
        ("start: a", "T: * : a : * 0  T: * : a : c 1.0  R: * : c : * : * 8", 2, "4"),
        ("start: a", "T: y\n0 1 0\n0 1 0\n0 0 1  R: * : * : b : * 8", 2, "12"),
        ("start: a", "T: * : a\n0 1 0  T: * : b reset  R: * : a : * : * 4", 3, "5"),
        // POMDPFiles.jl's colon before the number.
        ("start: a", "T: * : a : a : 0  T: * : a : c : 1.0  R: * : c : * : * : 8", 2, "4"),
        ("start: a", "O: * : a : u : 0.25  O: * : a : v : 0.75  R: * : * : * : v : -8", 1, "-6"),
        // The observation belongs to the next state.
        ("start: a", "T: * : a 0 1 0  O: * : b 0 1  R: * : * : * : v 6", 1, "6"),
        (
            "start include: a b",
            "O: *\n1 0\n0 1\n1 0  R: x : a : * : * 4  R: y : b : * : * 4",
            2,
            "4",
        ),
    ] {
        let text = format!("{HEADER}{start} # a comment: T\n{PLAIN}{entries}");
        assert_eq!(exact(&model(&text, &format!("horizon={horizon}"))), fraction(value), "{text}");
    }
}

#[test]
fn costs_are_minimised_and_any_name_will_do() {
    let text = "observations: state if a-b a_b é\nactions: or go-on\nstates: start R\nvalues: cost\ndiscount: 1\nstart: R\n\
                T: * identity O: * uniform R: or : R : * : * 3 R: go-on : * : * : * 5";
    assert_eq!(exact(&model(text, "horizon=2")), fraction("6"));
    assert_eq!(exact(&model(text, "horizon=2,discount=1/3")), fraction("4"));
    assert_eq!(exact(&model(text, "horizon=0")), fraction("0"));
}

#[test]
fn the_header_is_read_as_people_and_other_tools_write_it() {
    let entries = "R: x : * : * : * 1  R: y : 2 : * : * 9";
    for (values, value) in [("rewards", "3"), ("Reward", "3"), ("costs", "1"), ("COST", "1")] {
        let header = HEADER.replace("reward", values).replace("a b c", "0 1 2");
        assert_eq!(
            exact(&model(&format!("{header}{PLAIN}{entries}"), "horizon=1")),
            fraction(value)
        );
    }
}

#[test]
fn a_query_names_a_state() {
    // `a-b` could be a difference of states, `if` is a keyword, and `b` is an observation too.
    let text = "discount: 1 values: reward states: a b a-b if actions: x observations: b far-off
        start: 0.1 0.2 0.3 0.4  T: * identity  O: * : * 0.25 0.75";
    let program = Program::parse_pomdp("m", text).unwrap();
    let ask = |post: &str, constants: &str| {
        program.compile(&Question::default().post(post).constants(constants).unwrap())
    };
    for (post, value) in [
        ("Pr(state = b)", "1/5"),
        ("Pr(state=a-b)", "3/10"),
        ("Pr(a_b == state)", "3/10"),
        ("Pr(state != if && state ≠ a)", "1/2"),
        ("Pr(state = 3)", "2/5"),
        ("Pr(signal = b && state = b)", "1/20"),
        ("Pr(signal = far-off)", "3/4"),
        ("sum(Pr(state = a) for a in 1..2)", "1/2"),
    ] {
        let model = ask(post, "horizon=1").unwrap_or_else(|errors| panic!("{errors}"));
        assert_eq!((exact(&model), &*model.core().queries[0].name), (fraction(value), post));
    }
    assert_eq!(exact(&ask("Pr(state = a)", "horizon=1,a=3").unwrap()), fraction("2/5"));
    let errors = ask("Pr(state = c)", "horizon=1").unwrap_err().to_string();
    assert!(errors.contains("the states are a, b, a-b, if"), "{errors}");
    let warnings = ask("Pr(state = a)", "discount=0.5").unwrap().warnings().to_string();
    assert!(warnings.contains("for its value after N steps"), "{warnings}");
}

#[test]
fn errors_in_a_question_point_into_the_file_and_the_query_as_written() {
    let text = format!("# three states\n{HEADER}{PLAIN}").replace("a b c", "far-left b c");
    let program = Program::parse_pomdp("m", &text).unwrap();
    let error = |question: Question, constants: &str| {
        program.compile(&question.constants(constants).unwrap()).unwrap_err()
    };
    let place = |errors: crate::Diagnostics| {
        let message = errors.messages().remove(0);
        (message.line, message.column)
    };
    let errors = error(Question::default(), "discount=2");
    assert_eq!(errors.summaries(), ["m:2:1: a discount lies between 0 and 1, but this is 2"]);
    assert_eq!(place(error(Question::default(), "state=1")), (Some(4), Some(1)));
    let errors = error(Question::default(), "horizon=1/2");
    assert_eq!(errors.summaries(), ["the horizon is 0.5, which is no integer"]);
    let post = "Pr(state = far-left) + )";
    let errors = error(Question::default().post(post), "horizon=1");
    assert!(errors.to_string().contains(post), "{errors}");
    assert_eq!(place(errors), (Some(1), Some(post.len())));
}

#[test]
fn each_statement_lies_at_the_part_of_the_file_that_it_stands_for() {
    let text = format!("{HEADER}start include: a\n{PLAIN}R: x : a : * : * 1\nT: y uniform");
    let model = model(&text.replace("x y", "x").replace("T: y", "T: x"), "discount=0.5");
    let (program, mut found) = (model.core(), Vec::new());
    crate::lang::core::walk::statements(&program.body, &mut |statement| {
        found.push((program.sources.line(statement.span), program.sources.text(statement.span)));
    });
    found.sort_unstable();
    found.dedup();
    let expected = [
        (1, "discount:"),
        (1, "discount: 0.5"),
        (4, "actions:"),
        (5, "observations:"),
        (6, "start include:"),
        (7, "T:"),
        (8, "O:"),
        (9, "R:"),
    ];
    assert_eq!(found, expected);
}

#[test]
fn a_horizon_is_advised_where_there_is_no_discount() {
    for (discount, constants, is_advised) in [
        ("1.0", "", true),
        ("0.5", "discount=1", true),
        ("1.0", "horizon=3", false),
        ("1.0", "discount=0.9", false),
    ] {
        let text = HEADER.replace("0.5", discount) + PLAIN;
        let question =
            constants.split_terminator(' ').try_fold(Question::default(), Question::constants);
        let model = Program::parse_pomdp("m", &text).unwrap().compile(&question.unwrap()).unwrap();
        assert_eq!(
            model.warnings().to_string().contains("for the total of N steps"),
            is_advised,
            "{text}{constants}"
        );
    }
}

#[test]
fn tables_of_many_states_hold_few_different_numbers() {
    let text = HEADER.replace("a b c", "40000").replace("x y", "x")
        + PLAIN
        + "T: x : 7 : 7 0  T: x : 7 : 39999 1  T: x : 16384 : * 0  T: x : 16384 : 39999 1  R: x : 39999 : * : * 40000";
    let (pomdp, _) = super::parse(&text).unwrap();
    assert!(pomdp.tables().iter().all(|table| table.data.items.len() <= 1 << 14));
    // One state in 40,000 earns in the first step, and three in the second, which counts half.
    assert_eq!(exact(&model(&text, "horizon=2")), fraction("5/2"));
}

#[test]
fn entries_override_each_other_as_in_a_dense_table() {
    const SIZE: usize = 6;
    for_seeds(0..200, |seed| {
        let mut random = rand_pcg::Pcg64::seed_from_u64(seed);
        let mut text =
            HEADER.replace("a b c", "6").replace("x y", "x") + PLAIN + "T: x : * : * 0\n";
        // In hundredths. The last outcome is set at the end, to what the others leave.
        let mut dense = [[0; SIZE]; SIZE];
        for _ in 0..20 {
            let [from, to] =
                [(); 2].map(|()| random.random_bool(0.8).then(|| random.random_range(0..SIZE)));
            let chance = random.random_range(0..3);
            let [rows, columns] = [from, to].map(|it| it.map_or(0..SIZE, |at| at..at + 1));
            dense[rows].iter_mut().for_each(|row| row[columns.clone()].fill(chance));
            let [from, to] = [from, to].map(|it| it.map_or("*".to_owned(), |at| at.to_string()));
            let _ = writeln!(text, "T: x : {from} : {to} {chance}e-2");
        }
        for (state, row) in dense.iter_mut().enumerate() {
            row[SIZE - 1] = 100 - row[..SIZE - 1].iter().sum::<u64>();
            let _ = writeln!(text, "T: x : {state} : 5 {}e-2", row[SIZE - 1]);
        }
        let (pomdp, _) = super::parse(&text).unwrap();
        for (row, expected) in pomdp.transitions.iter().zip(dense) {
            let found = row
                .iter()
                .map(|pair| (pair.outcome, &pomdp.numbers[pair.chance as usize] * natural(100)));
            let expected =
                (0..).zip(expected).filter(|it| it.1 > 0).map(|(to, it)| (to, natural(it)));
            assert!(found.eq(expected), "{text}");
        }
    });
}

#[test]
fn rewards_of_any_size_stay_exact() {
    let text = format!(
        "{HEADER}{PLAIN}R: * : a : * : * 3e30  R: * : b : * : * -3e-30  R: * : c : * : * 0.3"
    );
    let value = fraction(&format!("1{}", "0".repeat(30)))
        - fraction(&format!("1/1{}", "0".repeat(30)))
        + fraction("1/10");
    assert_eq!(exact(&model(&text, "horizon=1")), value);
}

#[test]
fn rounded_rows_draw_one_warning() {
    let text = format!(
        "{HEADER}{PLAIN}T: x : a 0.333 0.333 0.333\nO: y : b 0.5005 0.5005\nR: * : * : * : * 1"
    );
    assert_eq!(
        model(&text, "horizon=1").warnings().summaries(),
        ["m: scaled 2 rounded rows to add up to 1, starting at line 8"]
    );
}

#[test]
fn errors_name_the_place_and_the_cause() {
    let after = |entries: &str| format!("{HEADER}{PLAIN}{entries}");
    for (text, expected) in [
        (String::new(), "m:1:1: expected `discount:`, but found the end of the file"),
        (HEADER.replace("0.5", "1.5"), "m:1:11: the discount is not between 0 and 1"),
        (HEADER.replace("0.5", "0,5"), "m:1:11: expected the discount, but found `0,5`"),
        (HEADER.replace("reward", "gain"), "m:2:9: expected `reward` or `cost`, but found `gain`"),
        (HEADER.replace("a b c", "a b a"), "m:3:13: two states are called `a`"),
        (HEADER.replace("a b c", "0"), "m:3:1: there are no states"),
        (
            HEADER.replace("a b c", "99999999999999999999999"),
            "m:3:9: the model is too large: there are more than 4194304 states",
        ),
        (
            HEADER.replace("a b c", "4000000"),
            "m:3:1: the model is too large: there are more than 4194304 pairs of a state and an action",
        ),
        (
            after("").replace("a b c", "100000").replace("identity", "uniform"),
            "m:6:1: the model is too large: its entries set more than 33554432 numbers",
        ),
        (format!("{HEADER}values: cost"), "m:6:1: `values:` is given twice"),
        (
            format!("{HEADER}T: x identity O: * uniform"),
            "m:4:1: the transition probabilities of action y from state a are not given",
        ),
        (format!("{HEADER}start exclude: *"), "m:6:1: no state can be the start"),
        (
            after("T: x : b : a 0.002"),
            "m:8:1: the transition probabilities of action x from state b add up to 1.002, not to 1",
        ),
        (
            after("O: x\n1 0\n0.5 0.4\n0 1"),
            "m:10:1: the observation probabilities of action x into state b add up to 0.9, not to 1",
        ),
        (
            after("T: x : a 0.5 0.5\nR: * : * : * : * 1"),
            "m:8:14: a row has 2 numbers, but there are 3 states",
        ),
        (after("T: x\n1 0 0\n0 1 0"), "m:10:5: a matrix has 6 numbers, but needs 3 rows of 3"),
        (
            after("O: x\n1 0\n1 # 0\n0 1\nT: x identity"),
            "m:10:1: a matrix has 5 numbers, but needs 3 rows of 2",
        ),
        (after("R: x : a\nR: x : b 1"), "m:8:8: a matrix has 0 numbers, but needs 3 rows of 2"),
        (
            HEADER.replace("observations", "costs: 0 1\nobservations"),
            "m:5:1: `costs:` is not a line of a .pomdp file",
        ),
        (
            format!("{HEADER}horizon: 10\n{PLAIN}"),
            "m:6:1: `horizon:` is not a line of a .pomdp file",
        ),
        (HEADER.replace("a b c", "1 2 3"), "m:3:9: the name of a state must start with a letter"),
        (
            "<?xml version='1.0'?>\n<pomdpx version='1.0'>".to_owned(),
            "m:1:1: this is a POMDPX file, which pblimp cannot read",
        ),
        (after("O: x : a 0.5 0.5 0"), "m:8:18: expected `T:`, `O:` or `R:`, but found `0`"),
        (after("T: z identity"), "m:8:4: there is no action called `z`"),
        (after("T: x : 3 uniform"), "m:8:8: there is no state 3"),
        (after("T: x : a -0.5 1.5 0"), "m:8:10: a probability is negative"),
        (after("R: x : a : * : * 1e999"), "m:8:18: expected the value, but found `1e999`"),
    ] {
        let errors = Program::parse_pomdp("m", &text).unwrap_err();
        assert_eq!(errors.summaries(), [expected]);
        assert!(errors.to_string().contains("help:"), "{errors}");
    }
}

/// A model's tables: `chances[0]` are the transitions and `chances[1]` the observations, by action and state.
struct Tables {
    chances: [Vec<Vec<Vec<Rational>>>; 2],
    /// By action, state and next state.
    rewards: Vec<Vec<Vec<i64>>>,
}

impl Tables {
    /// The best total of so many steps, from a belief that need not add up to 1.
    fn value(&self, belief: &[Rational], steps: usize) -> Rational {
        let [transitions, sensing] = &self.chances;
        let states = 0..belief.len();
        let of = |action: usize| {
            let moved = |from: usize, to: usize| &belief[from] * &transitions[action][from][to];
            let earned = states.clone().flat_map(|from| states.clone().map(move |to| (from, to)));
            let earned = earned.map(|(from, to)| {
                moved(from, to) * Rational::from_integer(self.rewards[action][from][to].into())
            });
            let next = |seen: usize| {
                let weight = |to: usize| {
                    states.clone().map(|from| moved(from, to)).sum::<Rational>()
                        * &sensing[action][to][seen]
                };
                self.value(&states.clone().map(weight).collect::<Vec<_>>(), steps - 1) / natural(2)
            };
            earned.chain((0..2).map(next)).sum::<Rational>()
        };
        if steps == 0 { natural(0) } else { of(0).max(of(1)) }
    }
}

fn random_file(seed: u64) -> (String, Tables) {
    let mut random = rand_pcg::Pcg64::seed_from_u64(seed);
    let mut text = HEADER.to_owned();
    let chances = [("T", 3), ("O", 2)].map(|(head, outcomes)| {
        let mut row = |action, state| {
            let mut tenths = vec![0; outcomes];
            [1, 3, 6].iter().for_each(|part| tenths[random.random_range(0..outcomes)] += part);
            for (outcome, tenths) in tenths.iter().enumerate() {
                let _ = writeln!(text, "{head}: {action} : {state} : {outcome} {tenths}e-1");
            }
            tenths.into_iter().map(|tenths| natural(tenths) / natural(10)).collect()
        };
        (0..2).map(|action| (0..3).map(|state| row(action, state)).collect()).collect()
    });
    let mut reward = |action, from, to| {
        let reward = random.random_range(-9..10);
        let _ = writeln!(text, "R: {action} : {from} : {to} : * {reward}");
        reward
    };
    let rewards = (0..2)
        .map(|a| (0..3).map(|from| (0..3).map(|to| reward(a, from, to)).collect()).collect())
        .collect();
    (text, Tables { chances, rewards })
}

#[test]
fn a_file_its_import_and_its_export_have_the_value_of_the_tables() {
    for_seeds(0..12, |seed| {
        let (text, tables) = random_file(seed);
        let (value, finite) =
            (tables.value(&vec![fraction("1/3"); 3], 3), model(&text, "horizon=3"));
        assert_eq!(exact(&finite), value);

        let imported = Program::parse("imported", &finite.to_program().unwrap().text).unwrap();
        let imported = imported.compile(&Question::default().reward("total")).unwrap();
        let options = Options {
            objective: Some(crate::Objective::Max),
            engine: Engine::Points,
            ..Options::default()
        };
        let mut file = Vec::new();
        finite.export(&ExportOptions::new(Format::Pomdp), &Budget::default(), &mut file).unwrap();
        let exported = model(&String::from_utf8(file).unwrap(), "discount=0.5");
        assert!(imported.warnings().is_empty() && exported.warnings().is_empty());
        let value = crate::Bounds::around(&value);
        // An export rounds to doubles.
        for (model, slack) in [(imported, 0.0), (exported, 1e-12)] {
            let found = model.solve(&options, &Budget::default()).unwrap()[0].bounds;
            assert!(
                found.lower - slack <= value.lower && value.upper <= found.upper + slack,
                "{found:?} misses {value:?}"
            );
            assert!(found.width() < 1e-4);
        }
    });
}
