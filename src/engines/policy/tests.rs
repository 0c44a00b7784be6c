//! Runs programs under their written policies with the reference interpreter, and solves those chains anew.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use num_traits::{One, Zero};
use serde_json::Value;

use crate::base::budget::Budget;
use crate::base::number::{Exact, Rational};
use crate::engines::scheduler::{Analysis, Engine, Options, Progress};
use crate::lang::core::{Program, Statement, StatementKind};
use crate::mdp::solve::Objective;
use crate::report::policy::Writer;
use crate::semantics::flow::Flow;
use crate::tasks::policy::PolicyView;
use crate::testing::random::{Features, Generator};
use crate::testing::reference::{Belief, Branch, Reference, Run, Successors};
use crate::testing::{assert_covered, checked, for_seeds, fraction, seed_counts_if, shrinking};

/// The policy's document, and the exact value that was reported with it.
fn written(
    program: &Program,
    objective: Objective,
    max_states: usize,
    engine: Engine,
) -> (Value, Option<Exact>) {
    let flow = Flow::new(program.clone());
    let options = Options {
        objective: Some(objective),
        max_states: Some(max_states),
        engine,
        ..Options::default()
    };
    let mut analysis = Analysis::new(&flow, &options);
    analysis.for_policy = true;
    analysis.run(&Budget::default(), &|_| ()).unwrap();
    let (controller, answer) = (analysis.policy(&Budget::default()), analysis.answers().remove(0));
    let text = Writer::new(PolicyView::new(&controller, &flow), &answer).json(None);
    (serde_json::from_str(&text).unwrap(), answer.exact)
}

/// A program that follows a saved policy, by the rules in the manual.
struct Follower<'a> {
    program: &'a Program,
    policy: &'a Value,
    /// Whether to follow true states and not beliefs. They are finitely many, but the program must then
    /// test no belief.
    true_states: bool,
    /// The option that is taken where the policy is undecided, modulo the number of options.
    whim: usize,
}

/// What a state earns, and its chances of going to the others.
type Row = (Exact, BTreeMap<usize, Rational>);

impl<'a> Follower<'a> {
    /// The next node after a branch of a statement, unless the policy takes another option.
    fn memory(&self, memory: usize, statement: &Statement, value: u64) -> Option<usize> {
        let (node, source) = (&self.policy["nodes"][memory], self.program.sources.program());
        let here = node["line"] == source.line(statement.span.start)
            && node["column"] == source.column(statement.span.start);
        let number = |next: &Value| next.as_u64().expect("the policy covers every case") as usize;
        match &statement.kind {
            StatementKind::Choose { options } if node["kind"] == "free" => {
                (value as usize == self.whim % options.len()).then_some(memory)
            }
            StatementKind::Choose { options } => {
                assert!(here, "node {memory} is not ready to choose");
                (node["option"] == options[value as usize].0).then(|| number(&node["next"]))
            }
            StatementKind::Observe { .. } if here => {
                Some(number(&node["cases"][self.program.show(value, true)]))
            }
            _ => Some(memory),
        }
    }

    fn chain(&self) -> Vec<Row> {
        let reference =
            Reference { program: self.program, query: 0, maximise: true, unroll: u64::MAX };
        let certain = |state| Belief::from([(state, Rational::one())]);
        let mut runs =
            vec![(Run::new(self.program, certain(vec![0; self.program.variables.len()])), 0)];
        let (mut numbers, mut rows) = (BTreeMap::new(), Vec::new());
        while let Some((run, memory)) = runs.get(rows.len()).cloned() {
            let Successors { statement, earned, branches } = reference.step(run);
            let mut row: BTreeMap<_, Rational> = BTreeMap::new();
            for Branch { label: value, chance, mut run } in branches {
                let Some(memory) = self.memory(memory, statement.unwrap(), value) else { continue };
                let parts = if self.true_states {
                    run.belief
                        .iter()
                        .map(|(state, share)| (certain(state.clone()), share.clone()))
                        .collect()
                } else {
                    vec![(run.belief.clone(), Rational::one())]
                };
                for (belief, share) in parts {
                    run.belief = belief.clone();
                    let number =
                        *numbers.entry((run.place(), belief, memory)).or_insert_with(|| {
                            runs.push((run.clone(), memory));
                            runs.len() - 1
                        });
                    *row.entry(number).or_default() += &chance * share;
                }
            }
            rows.push((Exact::Finite(earned), row));
        }
        rows
    }

    /// The value under the policy, which must be what the policy says.
    fn checked_value(&self) -> Exact {
        let (value, guarantee) = (total(self.chain()), &self.policy["guarantee"]);
        let context =
            format!("{value} under {}\nin\n{}", self.policy, self.program.sources.program().text);
        let bound = guarantee["bound"]
            .as_f64()
            .and_then(Rational::from_float)
            .map_or(Exact::Infinite, Exact::Finite);
        assert!(
            if self.policy["objective"] == "max" { value >= bound } else { value <= bound },
            "{context}"
        );
        assert!(
            guarantee["exact"].is_null() || guarantee["exact"] == value.to_string(),
            "{context}"
        );
        value
    }
}

/// The expected total reward from state 0, by eliminating the states from last to first.
fn total(mut rows: Vec<Row>) -> Exact {
    let mut sources = vec![BTreeSet::new(); rows.len()];
    for (from, row) in rows.iter().enumerate() {
        row.1.keys().for_each(|&to| _ = sources[to].insert(from));
    }
    loop {
        let (earned, mut row) = rows.pop().unwrap();
        let state = rows.len();
        let leaving = Rational::one() - row.remove(&state).unwrap_or_default();
        let earned = match earned {
            Exact::Finite(earned) if earned.is_zero() => Exact::Finite(earned),
            Exact::Finite(earned) if !leaving.is_zero() => Exact::Finite(earned / &leaving),
            _ => Exact::Infinite,
        };
        if state == 0 {
            return earned;
        }
        for from in sources.pop().unwrap().into_iter().filter(|&from| from < state) {
            let chance = rows[from].1.remove(&state).unwrap();
            rows[from].0 = match (&rows[from].0, &earned) {
                (Exact::Finite(old), Exact::Finite(more)) => Exact::Finite(old + more * &chance),
                _ => Exact::Infinite,
            };
            for (&to, onward) in &row {
                *rows[from].1.entry(to).or_default() += &chance * onward / &leaving;
                sources[to].insert(from);
            }
        }
    }
}

fn asking(text: &str, query: &str) -> Program {
    match query.strip_prefix("reward ") {
        Some(reward) => checked(text, &[], &[reward]),
        None => checked(text, &[query], &[]),
    }
}

/// Checks that the policy is optimal and attains a value that is known, and gives its nodes.
#[track_caller]
fn attains(text: &str, query: &str, objective: Objective, known: &str) -> Vec<Value> {
    let program = asking(text, query);
    let (policy, _) = written(&program, objective, 100_000, Engine::Auto);
    assert!(policy["guarantee"]["optimal"] == true && policy["complete"] == true, "{policy}");
    let follower = Follower { program: &program, policy: &policy, true_states: false, whim: 0 };
    assert_eq!(follower.checked_value().to_string(), known);
    policy["nodes"].as_array().unwrap().clone()
}

const TIGER: &str = "tiger = sample(uniform(0, 1));
    while (!over) {
        choose listen { growl = sample(0.85|tiger> + 0.15|1 - tiger>); observe growl; reward cost += 1; }
        or left { reward cost += 100 * Pr(tiger = 0); safe = 1 - [tiger = 0]; over = 1; }
        or right { reward cost += 100 * Pr(tiger = 1); safe = [tiger = 0]; over = 1; }
    }
    hidden safe;";

#[test]
fn a_policy_leaves_an_end_component_or_stays_in_it_as_is_best() {
    let idle = "coin = sample(bernoulli(0.4)); while (!left) { choose wait { skip; } or leave { left = true; } }";
    // Waiting looks as good as leaving, by the values alone.
    let nodes = attains(idle, "Pr(coin)", Objective::Max, "2/5");
    assert_eq!((nodes.len(), &nodes[0]["option"]), (2, &"leave".into()));
    let nodes = attains(idle, "Pr(coin)", Objective::Min, "0");
    assert_eq!((nodes.len(), &nodes[0]["option"]), (1, &"wait".into()));

    let ring = "while (at < 3) { choose stay { skip; } or turn { at = (at + 1) % 3; } or out { paid = at; at = 3; } }";
    attains(ring, "paid", Objective::Max, "2");
}

#[test]
fn policies_attain_the_published_values() {
    let maze = include_str!("../../../examples/maze.pblimp");
    attains(maze, "reward moves", Objective::Min, "43/10");
    attains(maze, "reward moves", Objective::Max, "inf");
    attains(include_str!("../../../examples/guesses.pblimp"), "right", Objective::Max, "9/10");
}

#[test]
fn a_certain_reading_is_not_taken_for_a_later_one_of_the_same_statement() {
    let text = "enum Heads, Tails; x = sample(0.5|Heads> + 0.5|Tails>);
        while (i < 3) { observe (i = 2 ? x : Tails); i = i + 1; }
        choose heads { guess = Heads; } or tails { guess = Tails; }";
    attains(text, "Pr(guess = x)", Objective::Max, "1");
}

#[test]
fn readings_that_change_no_choice_and_nodes_that_act_alike_are_gone() {
    let text = "x = sample(bernoulli(0.5));
        while (i < 6) { y = sample(0.75|x> + 0.25|1 - x>); observe y; i = i + 1; }
        seen = observe x;
        choose low { guess = 0; } or high { guess = 1; }";
    let nodes = attains(text, "Pr(guess = x)", Objective::Max, "1");
    let kinds: Vec<_> = nodes.iter().map(|node| node["kind"].as_str().unwrap()).collect();
    assert_eq!(kinds, ["observe", "choose", "choose", "end"]);
}

#[test]
fn a_model_that_is_cut_off_guarantees_its_inner_bound_whatever_follows() {
    let program = asking(TIGER, "Pr(safe)");
    let (policy, _) = written(&program, Objective::Max, 30, Engine::Unfold);
    // One growl is right 85 times in 100, and 30 states hold more than one.
    assert!(
        policy["guarantee"]["bound"].as_f64().unwrap() > 0.85
            && policy["guarantee"]["optimal"] == false
    );
    (0..3).for_each(|whim| {
        Follower { program: &program, policy: &policy, true_states: true, whim }.checked_value();
    });
}

#[test]
fn a_finite_controller_is_found_among_endless_beliefs() {
    // Listening up to a lead of k costs k / 0.7 * (a - b) / (a + b) + 100 b / (a + b), with a = 0.85^k and
    // b = 0.15^k. That is least for k = 3.
    let (a, b) = (fraction("4913"), fraction("27"));
    let cost = (fraction("30/7") * (&a - &b) + fraction("100") * &b) / (a + b);
    // Five leads to listen at, each with its reading; two doors; and the end.
    assert_eq!(attains(TIGER, "reward cost", Objective::Min, &cost.to_string()).len(), 13);
}

/// The run is interrupted at one report of progress after another, and gets no time at all for its policy.
#[test]
fn after_an_interrupt_each_engine_has_the_policy_behind_its_bound() {
    let (mut bounded, spent) = (0, Budget::default().with_timeout(Duration::ZERO));
    // The grace period after that timeout must be over too.
    std::thread::sleep(spent.grace(Duration::MAX).remaining().unwrap());
    for (query, objective) in [("Pr(safe)", Objective::Max), ("reward cost", Objective::Min)] {
        let program =
            asking(&TIGER.replace("while (!over) {", "while (!over) { discount 0.9;"), query);
        let flow = Flow::new(program.clone());
        for engine in [Engine::Auto, Engine::Unfold, Engine::Fold, Engine::Points] {
            for reports in [1, 2, 3, 5] {
                let options = Options { objective: Some(objective), engine, ..Options::default() };
                let mut analysis = Analysis::new(&flow, &options);
                analysis.for_policy = true;
                let (flag, made) = (Arc::new(AtomicBool::new(false)), AtomicUsize::new(0));
                let interrupt =
                    |_: Progress<'_>| flag.store(made.fetch_add(1, Relaxed) >= reports, Relaxed);
                analysis.run(&Budget::default().with_interrupt(flag.clone()), &interrupt).unwrap();
                let policy = analysis.policy(&spent);
                let answer = analysis.answers().remove(0);
                let json = Writer::new(PolicyView::new(&policy, &flow), &answer).json(None);
                let policy: Value = serde_json::from_str(&json).unwrap();
                let inner = objective.inner(answer.bounds);
                let bound = policy["guarantee"]["bound"].as_f64().unwrap_or(f64::INFINITY);
                let loss = (0.02 * answer.bounds.width()).max(1e-6 * inner.max(1.0));
                assert!(bound == inner || (bound - inner).abs() <= loss, "{answer:?}\n{json}");
                Follower { program: &program, policy: &policy, true_states: true, whim: 0 }
                    .checked_value();
                bounded += usize::from(policy["nodes"][0]["kind"] == "choose");
            }
        }
    }
    assert_covered(bounded, 20);
}

#[test]
fn policies_of_random_programs_keep_their_guarantees() {
    let (mut optimal, mut cut_off) = (0, 0);
    for_seeds(0..500, |seed| {
        let loops = seed % 2 == 0;
        let features =
            Features { choose: true, loops, bounded_loops: true, belief_guards: !loops, digits: 0 };
        let mut generator = Generator::new(seed, features);
        let text = generator.program();
        let query = if seed % 3 == 0 { "reward r".to_owned() } else { generator.post() };
        shrinking(&text, |text| {
            let program = asking(text, &query);
            for objective in [Objective::Min, Objective::Max]
                .into_iter()
                .filter(|_| seed_counts_if(program.has_choose()))
            {
                let (policy, exact) = written(
                    &program,
                    objective,
                    if seed % 5 == 0 { 6 } else { 40 },
                    [Engine::Auto, Engine::Fold, Engine::Unfold, Engine::Fold]
                        [seed as usize / 2 % 4],
                );
                let complete = policy["complete"] == true;
                if policy["guarantee"]["optimal"] == true {
                    assert_eq!(
                        policy["guarantee"]["exact"].as_str(),
                        exact.map(|exact| exact.to_string()).as_deref()
                    );
                    optimal += 1;
                }
                cut_off += usize::from(!complete);
                for whim in 0..if complete { 1 } else { 2 } {
                    Follower { program: &program, policy: &policy, true_states: loops, whim }
                        .checked_value();
                }
            }
        });
    });
    assert_covered(optimal, 151);
    assert_covered(cut_off, 11);
}

/// The second round shows x, so the guess earns 1, and each toss earns 1/2. The first round shows nothing.
#[test]
fn a_reading_of_an_earlier_round_is_not_taken_for_a_later_one() {
    let text = "x = sample(bernoulli(1/2));
        while (i < 2) { s = observe x * i; c = sample(bernoulli(1/2)); d = observe c; n = n + d; i = i + 1; }
        choose one { reward r += Pr(x); } or zero { reward r += Pr(!x); }
        reward r += n;";
    attains(text, "reward r", Objective::Max, "2");
}

#[test]
fn folding_gives_a_complete_policy_where_the_beliefs_are_endless() {
    let program = asking(TIGER, "reward cost");
    let (policy, _) = written(&program, Objective::Min, 300, Engine::Fold);
    let value =
        Follower { program: &program, policy: &policy, true_states: true, whim: 0 }.checked_value();
    // The best lead is 3, as derived above.
    let cost = (fraction("30/7") * fraction("4886") + fraction("2700")) / fraction("4940");
    assert!(policy["complete"] == true && value == Exact::Finite(cost), "{value} under {policy}");
}

#[test]
fn point_based_policies_earn_their_guarantees() {
    let mut bounded = 0;
    for_seeds(0..24, |seed| {
        let query = if seed % 2 == 0 { "reward r" } else { "won" };
        shrinking(&crate::engines::points::tests::random_pomdp(seed, true), |text| {
            // A discount keeps every value finite, so that the search ends.
            let program = asking(text, if text.contains("coin") { query } else { "won" });
            let objective = if seed % 4 < 2 { Objective::Max } else { Objective::Min };
            let flow = Flow::new(program.clone());
            let (objective, engine) = (Some(objective), Engine::Points);
            let options = Options { objective, engine, ..Options::default() };
            let mut analysis = Analysis::new(&flow, &options);
            (analysis.for_policy, analysis.most_work) = (true, 300_000);
            analysis.run(&Budget::default(), &|_| ()).unwrap();
            let (policy, answer) =
                (analysis.policy(&Budget::default()), analysis.answers().remove(0));
            let policy = serde_json::from_str(
                &Writer::new(PolicyView::new(&policy, &flow), &answer).json(None),
            )
            .unwrap();
            Follower { program: &program, policy: &policy, true_states: true, whim: 0 }
                .checked_value();
            bounded += usize::from(answer.engine == Engine::Points && policy["complete"] == true);
        });
    });
    assert_covered(bounded, 12);
}

#[test]
fn a_reading_is_not_taken_for_that_of_a_later_call() {
    let text = "enum Heads, Tails; x = sample(0.5|Heads> + 0.5|Tails>); y = sample(0.5|Heads> + 0.5|Tails>);
        proc look(coin) { observe coin; }
        look(y); look(x);
        choose heads { guess = Heads; } or tails { guess = Tails; }";
    attains(text, "(Pr(guess = x) + Pr(y = Heads)) / 2", Objective::Max, "3/4");
}
