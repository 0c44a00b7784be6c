//! Tests the paper's theorems about its two semantics, by enumerating all runs in place of sampling
//! them, and tests the confidence intervals.

use std::collections::BTreeMap;
use std::ops::Range;

use approx::assert_relative_eq;
use num_traits::ToPrimitive;
use rand::{Rng, SeedableRng};

use super::estimate::Estimator;
use super::*;
use crate::base::number::{Bounds, Rational, fraction, from_fast};
use crate::lang::core::VarId;
use crate::testing::random::{Features, Generator};
use crate::testing::reference::{Belief, Reference};
use crate::testing::{assert_covered, checked, for_seeds, shrinking, skip_seed};

/// Programs with more runs are skipped.
const RUNS: usize = 4_000;

/// An environment that enumerates runs. It replays a list of draws, and past its end takes the first
/// outcome and appends it.
struct Scripted<'a> {
    /// For each draw, the outcome that is taken and the number of outcomes.
    script: Vec<(usize, usize)>,
    used: usize,
    chance: f64,
    policy: RandomEnvironment<'a>,
}

impl Environment for Scripted<'_> {
    fn draw(&mut self, cumulative: &[f64]) -> usize {
        self.script.extend((self.used == self.script.len()).then_some((0, cumulative.len())));
        let (outcome, _) = self.script[self.used];
        self.used += 1;
        self.chance *=
            cumulative[outcome] - outcome.checked_sub(1).map_or(0.0, |it| cumulative[it]);
        outcome
    }

    fn choose(&mut self, at: Span, options: usize) -> usize {
        self.policy.choose(at, options)
    }

    fn observe(&mut self, at: Span, seen: u64) {
        self.policy.observe(at, seen);
    }
}

/// Calls `visit` at the end of every run, with its chance and its first sample, unless there are too many.
fn every_run(
    simulation: &Simulation<'_>,
    code: &Code<'_>,
    mut visit: impl FnMut(&mut Runtime<'_>, Ending, f64, Sample),
) -> Option<()> {
    let scripted = Scripted {
        script: Vec::new(),
        used: 0,
        chance: 1.0,
        policy: RandomEnvironment::new(0, simulation.controller),
    };
    let mut machine =
        Machine::new(Runtime::new(code, simulation.budget), scripted, simulation.settings);
    for _ in 0..RUNS {
        machine.environment.policy.restart(0);
        (machine.environment.used, machine.environment.chance) = (0, 1.0);
        let mut samples = Vec::new();
        let ending = match simulation.run(&mut machine, &mut samples) {
            // A true state of the believed world is not conditioned, and so may have a fault that no belief has.
            Err(_) if code.plan.is_some() && code.program.reading().is_some() => return None,
            ending => ending.unwrap(),
        };
        visit(&mut machine.runtime, ending, machine.environment.chance, samples[0]);
        let script = &mut machine.environment.script;
        let Some(open) = script.iter().rposition(|(outcome, count)| outcome + 1 < *count) else {
            return Some(());
        };
        script.truncate(open + 1);
        script[open].0 += 1;
    }
    None
}

/// What the mean of a simulation's first query tends to, unless there are too many runs to follow. The sparse and the
/// dense belief must agree on it.
pub(crate) fn exact_mean(simulation: &Simulation<'_>) -> Option<f64> {
    let mean = |code: &Code<'_>| {
        let (mut sum, mut weight) = (0.0, 0.0);
        every_run(simulation, code, |_, _, chance, sample| {
            sum += chance * sample.weight * sample.value;
            weight += chance * sample.weight;
        })?;
        Some(sum / weight)
    };
    let Simulation { program, queries, .. } = *simulation;
    let sparse = mean(&Code::new(program, queries, Mode::Sparse))?;
    let prepared = dense::prepared(program);
    if let Some(dense) = Code::dense(&prepared, queries, Mode::Dense).as_ref().and_then(mean) {
        assert_relative_eq!(dense, sparse, epsilon = 1e-9, max_relative = 1e-9);
    }
    Some(sparse)
}

fn traced(program: &Program) -> Code<'_> {
    Code::new(program, &program.queries, Mode::Traced)
}

fn simulate<T>(
    program: &Program,
    runs: u64,
    max_steps: u64,
    work: impl FnOnce(Simulation<'_>) -> T,
) -> T {
    let settings = Settings {
        runs,
        seed: 7,
        until: None,
        max_steps: Some(max_steps),
        max_ticks: None,
        confidence: 1.0 - 1e-9,
    };
    work(Simulation {
        program,
        queries: &program.queries,
        settings,
        controller: None,
        budget: &Budget::default(),
    })
}

fn summary(program: &Program, runs: u64, max_steps: u64) -> Summary {
    simulate(program, runs, max_steps, |it| it.estimate().unwrap())
}

fn reference(program: &Program, query: usize) -> f64 {
    Reference { program, query, maximise: true, unroll: 0 }.value().to_f64().unwrap()
}

fn for_programs(seeds: Range<u64>, mut check: impl FnMut(Program)) {
    for_seeds(seeds, |seed| {
        let digits = if seed % 4 == 0 { 30 } else { 0 };
        let features =
            Features { bounded_loops: true, belief_guards: true, digits, ..Features::default() };
        let mut generator = Generator::new(seed, features);
        let (text, post) = (generator.program(), generator.post());
        shrinking(&text, |text| check(checked(text, &[&post], &["r"])));
    });
}

/// The exact belief of a run. Its intervals must hold it, up to a common factor.
fn exact_belief(runtime: &mut Runtime<'_>) -> Belief {
    let all: Vec<_> = (0..runtime.belief.state.len() as u32).map(VarId).collect();
    let product = runtime.product(&all);
    let weights = runtime.exact_joint(&product.inputs).unwrap();
    let (total, mut state) = (weights.iter().sum(), runtime.belief.state.clone());
    let chances: Vec<_> = weights.iter().map(|weight| fraction(weight, &total)).collect();
    let rows = &runtime.belief.joint(&product.inputs).rows;
    let scales = |end: fn(&Bounds) -> f64| {
        rows.iter()
            .zip(&chances)
            .map(move |(row, chance)| Rational::from_float(end(row)).unwrap() / chance)
    };
    assert!(scales(|row| row.lower).max() <= scales(|row| row.upper).min());
    let states = (0..product.len).map(|row| {
        product.load(row, &mut state);
        state.clone()
    });
    states.zip(chances).collect()
}

#[test]
fn the_mean_over_all_runs_is_the_value() {
    let mut followed = 0;
    for_programs(0..200, |program| {
        if let Some(mean) = simulate(&program, 1, 999, |it| exact_mean(&it)) {
            assert_relative_eq!(mean, reference(&program, 0), epsilon = 1e-9);
            followed += 1;
        } else {
            skip_seed();
        }
    });
    assert_covered(followed, 160);
}

/// [C](β, σ) = β(σ) · [C](β).
#[test]
fn the_true_state_is_distributed_as_the_belief_says() {
    let mut followed = 0;
    for_programs(0..100, |program| {
        let mut reached = BTreeMap::<Belief, BTreeMap<Vec<u64>, f64>>::new();
        let visit = |runtime: &mut Runtime<'_>, _, chance, _| {
            let truth = (0..program.variables.len() as u32)
                .map(|it| runtime.true_value(VarId(it)))
                .collect();
            *reached.entry(exact_belief(runtime)).or_default().entry(truth).or_default() += chance;
        };
        if simulate(&program, 1, 999, |it| every_run(&it, &traced(&program), visit)).is_some() {
            for (belief, states) in reached {
                assert!(belief.keys().eq(states.keys()));
                let total: f64 = states.values().sum();
                for (believed, found) in belief.values().zip(states.values()) {
                    assert_relative_eq!(believed.to_f64().unwrap() * total, found, epsilon = 1e-12);
                }
            }
            followed += 1;
        } else {
            skip_seed();
        }
    });
    assert_covered(followed, 80);
}

/// The programs' kernels depend on a counter and on what was observed, and some have several entries
/// between the same two rows.
#[test]
fn small_filters_have_the_right_mean_and_belief() {
    for_seeds(0..24, |seed| {
        let mut random = rand_pcg::Pcg64::seed_from_u64(seed);
        let mut read = || ["0", "n", "seen", "n / 2 + seen"][random.random_range(0..4)];
        let (states, step, noise, asked) = (2 + seed % 4, read(), read(), read());
        let text = format!(
            "x = sample(uniform(0, {states} - 1));
             while^4 (n < 3) {{
                 x = sample(0.3|x> + 0.6|(x + 1 + {step}) % {states}> + 0.1|x>);
                 if (Pr(x = {asked}) < 1/3) {{ low = low + 1; }}
                 z = sample(bernoulli((1 + x + {noise}) / 11)); seen = observe z; n = n + 1;
             }}"
        );
        let program = checked(&text, &["low + Ex(x) * Pr(x = 0)"], &[]);
        let mean = simulate(&program, 1, 999, |it| {
            every_run(&it, &traced(&program), |runtime, _, _, _| drop(exact_belief(runtime)));
            exact_mean(&it)
        });
        assert_relative_eq!(mean.unwrap(), reference(&program, 0), epsilon = 1e-9);
    });
}

/// Long filters whose weights underflow, with thresholds at the exact belief and just beside it.
#[test]
fn guards_are_decided_as_the_exact_belief_decides_them() {
    for_seeds(0..30, |seed| {
        let mut random = rand_pcg::Pcg64::seed_from_u64(seed);
        let mut pick = |options: [&'static str; 4]| options[random.random_range(0..4)];
        let (prior, drift) =
            (pick(["1/3", "0.5", "1e-150", "1e-400"]), pick(["0", "0", "0.1", "1e-20"]));
        let (sensor, rounds) =
            (pick(["0.7", "1 - 1e-30", "0.5", "2/3"]), pick(["1", "5", "20", "40"]));
        // With 2 and 4 joint values, the steps are dense.
        let most = seed % 3;
        let text = format!(
            "x = sample(bernoulli({prior})); y = sample(uniform(0, {most}));
             while (n < {rounds}) {{
                 x = sample(({drift})|1 - x> + (1 - {drift})|x>);
                 z = sample(bernoulli(x ? {sensor} : (1 + y) / 5)); observe z; n = n + 1;
             }}"
        );
        let decide = |post: &str| {
            let program = checked(&text, &[post], &[]);
            let (code, budget) = (traced(&program), Budget::default());
            let mut machine = Machine::new(
                Runtime::new(&code, &budget),
                RandomEnvironment::new(seed, None),
                Settings::ONE_RUN,
            );
            machine.run().unwrap();
            let post = &code.posts[0].as_ref().unwrap().post;
            let value = machine.amount(post).unwrap();
            exact_belief(&mut machine.runtime);
            (
                value,
                from_fast(
                    &eval::Scope::quantity(&mut machine.runtime, &post.source.item)
                        .unwrap()
                        .canonicalize(),
                ),
            )
        };
        let (near, exact) = decide("Pr(x)");
        assert_relative_eq!(near, exact.to_f64().unwrap(), max_relative = 1e-9, epsilon = 1e-323);
        let post = format!(
            "[Pr(x) = {exact}] + [Pr(x) < {exact} * (1 + 1e-17)] + [Pr(x) > {exact} * (1 - 1e-17)]"
        );
        assert_eq!(decide(&post).0, 3.0, "{text}");

        let program = checked(&text, &[&post], &[]);
        let (prepared, budget) = (dense::prepared(&program), Budget::default());
        let code = Code::dense(&prepared, &program.queries, Mode::Dense).unwrap();
        let random = RandomEnvironment::new(seed, None);
        let mut machine = Machine::new(Runtime::new(&code, &budget), random, Settings::ONE_RUN);
        machine.run().unwrap();
        assert_eq!(machine.amount(&code.posts[0].as_ref().unwrap().post).unwrap(), 3.0, "{text}");
    });
}

#[test]
fn intervals_hold_the_values_of_random_programs() {
    for_programs(500..520, |program| {
        for (query, estimate) in summary(&program, 4_000, 999).estimates.iter().enumerate() {
            let (value, Bounds { lower, upper }) = (reference(&program, query), estimate.interval);
            assert!(lower <= value && value <= upper, "{value} in [{lower}, {upper}]");
            assert!(upper - lower < 0.3 * value.max(estimate.range.upper.min(8.0)).max(1.0));
        }
    });
}

/// Values with a rare large one, under weights that depend on them: the ratio is −0.08 / 0.2.
#[test]
fn intervals_miss_no_more_often_than_they_say() {
    let (mut random, mut missed) = (rand_pcg::Pcg64::seed_from_u64(0), 0);
    for _ in 0..1_000 {
        let mut estimator = Estimator::new(Bounds { lower: -1.0, upper: 5.0 });
        for _ in 0..1_000 {
            let (value, weight) = match random.random_range(0..50) {
                0 => (5.0, 1.0),
                1..19 => (-1.0, 0.5),
                _ => (0.0, 0.0),
            };
            estimator.add(Sample { weight, ..Sample::of(value) });
        }
        let interval = estimator.estimate(0.8).interval;
        assert!(interval.width() < 2.0);
        missed += usize::from(!(interval.lower..=interval.upper).contains(&-0.4));
    }
    assert!(missed <= 200, "{missed}");
}

#[test]
fn the_result_is_the_same_for_any_number_of_threads() {
    let text = "x = sample(uniform(0, 1500));
        while (n < 3 && Pr(x < 700) <= 0.7) { t = sample(bernoulli(x / 1500)); observe t; n = n + 1; reward r += Ex(x); }";
    let program = checked(text, &["Pr(x < 700)"], &["r"]);
    let [one, three] = [1, 3].map(|threads| {
        let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap();
        let estimates = pool.install(|| summary(&program, 3_000, 999)).estimates;
        estimates.iter().map(|it| (it.mean, it.interval)).collect::<Vec<_>>()
    });
    assert_eq!(one, three);
    assert!((one[0].1.lower..one[0].1.upper).contains(&(700.0 / 1501.0)));
}

/// The first runs are made one by one, and only later ones in lockstep.
#[test]
fn a_rare_fault_in_lockstep_is_reported_at_its_place() {
    let text = "observable n in 0..11; hidden x in 0..1;
        for i in 1..12 { x = sample(bernoulli(1/2)); seen = observe x; n = n + seen; }";
    let program = checked(text, &["n"], &[]);
    let prepared = dense::prepared(&program);
    let code = Code::dense(&prepared, &program.queries, Mode::Dense).unwrap();
    assert!(lockstep::Lockstep::new(&code, RandomEnvironment::new(0, None)).is_some());
    let error = simulate(&program, 100_000, 999, |it| it.estimate()).err().unwrap();
    assert!(program.report(error).to_string().contains("n = n + seen"));
}

#[test]
fn independent_and_dead_variables_need_no_joint_belief() {
    let names: Vec<_> = (0..60).map(|index| format!("x{index}")).collect();
    let coins: String =
        names.iter().map(|name| format!("{name} = sample(bernoulli(1/2));")).collect();
    let chain: String = names
        .windows(2)
        .map(|it| format!("{} = sample(0.5|{}> + 0.5|1>);", it[1], it[0]))
        .collect();
    let (all, rare) = (names.join(" && "), 0.5_f64.powi(60));
    for (text, post, expected) in [
        (&coins, format!("Ex({} + x0)", names.join(" + ")), 30.5),
        (&coins, format!("Pr(!({}))", names.join(" || ")), rare),
        (&coins, format!("[Pr({all}) = 1 / {}]", 1_u64 << 60), 1.0),
        (&format!("x0 = sample(|0>); {chain}"), "Pr(!x59)".to_owned(), 2.0 * rare),
    ] {
        let mean = summary(&checked(text, &[&post], &[]), 2, 999).estimates[0].mean;
        assert_relative_eq!(mean, expected, max_relative = 1e-9, epsilon = 0.0);
    }
}

#[test]
fn runs_that_are_cut_off_widen_the_interval() {
    let slow =
        "c = sample(bernoulli(1/2)); n = observe 100 * c; while (n) { n = n - 1; reward r += 1; }";
    let summary = summary(&checked(slow, &["1"], &["r"]), 1_000, 50);
    assert!((400..600).contains(&summary.cut_off));
    let [post, reward] = [0, 1].map(|query| summary.estimates[query].interval);
    assert!(post.lower < 0.5 && post.upper == 1.0 && reward.upper.is_infinite());
}

#[test]
fn a_loop_that_changes_nothing_diverges_at_once() {
    let summary = summary(&checked("while (!done) { done = 0; }", &[], &[]), 10, u64::MAX);
    assert_eq!((summary.diverged, summary.cut_off), (10, 0));
}

#[test]
fn a_post_has_a_range_unless_a_sum_flows_into_a_variable() {
    let text = "hidden z in 0..9; x = sample(uniform(2, 7)); x = sample(0.5|x - 1> + 0.5|x>);
        z = z + 1; a = observe x; b = a > 3; n = n + 1; m = n / 2;";
    for (post, lower, upper) in [
        ("a", 0.0, 7.0),
        ("b + Pr(x) / 2", 0.0, 1.5),
        ("Ex(z + x) * b", 0.0, 16.0),
        ("5 - a", -2.0, 5.0),
        ("m", 0.0, f64::INFINITY),
        ("1 / Ex(x)", 0.0, f64::INFINITY),
    ] {
        let program = checked(text, &[post], &[]);
        assert_eq!(range::of(&program.queries[0], &program), Bounds { lower, upper }, "{post}");
    }
}

/// Each value follows from the chances of the first three draws, of which each is 1 with chance 1/4.
#[test]
fn queries_about_time_are_read_in_the_true_state() {
    let text = "for i in 1..3 { n = i; x = sample(bernoulli(1/4)); reward r += 1 + 8 * Pr(x) + Pr(x) * Pr(x); tick; } x = 1;";
    for (query, value) in [
        ("ever(x) within 0", 0.0),
        ("ever(x) within 2", 7.0 / 16.0),
        ("ever(x) within 3", 37.0 / 64.0),
        ("ever(x) within 4", 1.0),
        ("always(x)", 1.0 / 64.0),
        ("until(!x, n = 3)", 9.0 / 16.0),
        ("ever(x && Pr(x) < 1)", 37.0 / 64.0),
        ("reward r until x", (3.0 + 1.0 / 16.0) * (1.0 + 0.75 + 0.5625)),
        ("reward r until x = 2", f64::INFINITY),
    ] {
        let mean = simulate(&asked(text, query), 1, 999, |it| exact_mean(&it));
        assert_relative_eq!(mean.unwrap(), value, epsilon = 1e-12);
    }
    // The reward is earned only in runs with x = 0, where the amount is 0 although its expectation is not.
    let text = "x = sample(bernoulli(1/2)); tick; reward r += Pr(x); x = 1;";
    assert_eq!(simulate(&asked(text, "reward r until x"), 1, 999, |it| exact_mean(&it)), Some(0.0));
}

fn asked(text: &str, query: &str) -> Program {
    let question = crate::Question::default().query(query);
    crate::Program::parse("test", text).unwrap().compile(&question).unwrap().instance.core().clone()
}

#[test]
fn endless_runs_are_cut_off_and_say_where() {
    let text = "x = sample(bernoulli(1/2)); while (true) { n = n + 1; reward r += n; tick; }";
    let estimate = |query: &str| {
        let program = asked(text, query);
        let settings = Settings { runs: 400, max_ticks: Some(20), ..Settings::ONE_RUN };
        simulate(&program, 1, 1, |it| Simulation { settings, ..it }.estimate())
            .unwrap()
            .estimates
            .remove(0)
    };
    let (ever, always) = (estimate("ever(x)"), estimate("always(x)"));
    assert!(ever.interval.lower > 0.4 && ever.interval.lower < 0.55 && ever.interval.upper == 1.0);
    assert!(always.interval.lower == 0.0 && (0.45..0.6).contains(&always.interval.upper));
    assert_eq!((ever.cut_off + always.cut_off, ever.cut_off_after), (400, Some(20)));
    assert_eq!(estimate("reward r until x").interval.upper, f64::INFINITY);
    let average = estimate("average r");
    assert_eq!((average.mean, average.rigorous), ((3.0 + 20.0) / 2.0, false));
}

/// Parts that age alike and so tie, a walk with bands, temporaries, a moving index, and variables that only watch.
/// Neither a memo that earlier runs have filled nor lockstep may change a bit.
#[test]
fn a_dense_belief_makes_the_runs_of_the_sparse_one() {
    for_seeds(0..24, |seed| {
        let mut random = rand_pcg::Pcg64::seed_from_u64(seed);
        let mut pick = |options: [&'static str; 3]| options[random.random_range(0..3)];
        let (top, noise, level) =
            (pick(["1", "3", "20"]), pick(["0.2", "1e-200", "0"]), pick(["0.5", "0.25", "0"]));
        let item = pick(["2 * Ex(w[i])", "Ex(w[i])", "Pr(w[i] > 0)"]);
        let text = format!(
            "hidden w[3] in 0..{top}; hidden bad in 0..1; hidden lost;
             for year in 1..7 {{
                 for i in 0..2 {{
                     slip = sample(bernoulli(0.5));
                     if (slip && w[i] < {top}) {{ w[i] = w[i] + 1; }}
                 }}
                 bad = bad || w[0] + w[1] + w[2] > 4;
                 lost = lost + w[1];
                 worst = argmax({item} for i in 0..2);
                 found = sample(bernoulli(w[worst] % 2 ? 1 - {noise} : {noise})); seen = observe found;
                 if (Pr(w[worst] % 2) > {level} && Ex(w[0]) >= Ex(w[2])) {{ w[worst] = 0; n = 3 * n + worst + 1; }}
                 if (Pr(w[1] = 0) <= {level} || !(seen || n > 4)) {{ reward r += Pr(w[worst] = 0); }}
             }}"
        );
        let program = checked(&text, &["n + Pr(bad) + Ex(lost) + Ex(w[1])"], &["r"]);
        let (prepared, budget) = (dense::prepared(&program), Budget::default());
        let dense = Code::dense(&prepared, &program.queries, Mode::Dense).unwrap();
        assert_eq!(dense.plan.as_ref().unwrap().most_rows(), top.parse::<usize>().unwrap() + 1);
        let sparse = Code::new(&program, &program.queries, Mode::Sparse);
        let random = RandomEnvironment::new(seed, None);
        let start =
            |code| Machine::new(Runtime::new(code, &budget), random.clone(), Settings::ONE_RUN);
        let post = |machine: &mut Machine<'_, RandomEnvironment<'_>>| {
            let code = machine.runtime.code;
            machine.amount(&code.posts[0].as_ref().unwrap().post).unwrap()
        };
        let run = |machine: &mut Machine<'_, RandomEnvironment<'_>>, number| {
            machine.environment.restart(number);
            machine.run().unwrap();
            [post(machine), machine.earned[0]]
        };
        let (mut one_by_one, mut together, mut sparse) =
            (start(&dense), start(&dense), start(&sparse));
        let mut lockstep = lockstep::Lockstep::new(&dense, random.clone()).unwrap();
        for runs in [0..9, 9..73, 73..137] {
            let lanes = lockstep.run(&mut together.runtime, runs.clone()).unwrap();
            for (number, lane) in runs.zip(lanes) {
                lane.exchange(&mut together.runtime);
                let found = [post(&mut together), lane.earned[0]];
                assert_eq!(found, run(&mut one_by_one, number), "{text}");
                if number % 8 == 0 {
                    assert_eq!(found, run(&mut start(&dense), number), "{text}");
                    assert_relative_eq!(found[..], run(&mut sparse, number)[..], epsilon = 1e-7);
                }
            }
        }
    });
}

/// The guard reads x alone. But y is seen with x, and z with y, so seeing z tells of x.
#[test]
fn the_belief_keeps_all_that_tells_of_what_is_asked() {
    let text = "while (!done) {
        x = sample(bernoulli(0.5)); y = sample(bernoulli(0.5)); z = sample(|y>); other = sample(bernoulli(0.5));
        observe x = y; observe z; observe other; flag = sample(|x>); sure = Pr(x) = 1; done = 1; }";
    let program = checked(text, &["sure * Pr(flag)"], &[]);
    let believed = relevance::believed(&program, &program.queries, false);
    let names =
        program.variables.iter().zip(believed).filter(|(_, is)| *is).map(|(it, _)| &it.name[..]);
    assert_eq!(std::collections::BTreeSet::from_iter(names), ["x", "y", "z"].into());
    assert_eq!(simulate(&program, 1, 999, |it| exact_mean(&it)), Some(0.5));
}
