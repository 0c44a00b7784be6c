//! Programs whose answers are known. Those of the treatment, the channel, the machine and Wald's test
//! come from an independent implementation.

use super::*;
use crate::base::number::{Rational, natural};
use crate::base::stop::Stop;
use crate::testing::fraction;

const DISCHARGED_SICK: &str = "54297/1374530";
const DOSES: &str = "4418990168/1042031193";

#[track_caller]
fn exact(text: &str, query: &str) -> Rational {
    let flow = flow(text, query);
    let (folding, end) = fold(&flow, Objective::Max, exactly(20_000));
    match &folding.enclosures()[0].exact {
        Some(Exact::Finite(value)) => value.clone(),
        _ => panic!("{:?} after {end:?}", folding.enclosures()),
    }
}

#[track_caller]
fn assert_meets(text: &str, query: &str, options: Options, (low, high): (f64, f64)) {
    let flow = flow(text, query);
    let (folding, end) = fold(&flow, Objective::Max, options);
    let bounds = folding.enclosures()[0].bounds;
    assert!(end.is_none() && bounds.lower <= high && low <= bounds.upper, "{bounds:?}, {end:?}");
}

#[track_caller]
fn end(text: &str, query: &str) -> Stop<EngineError> {
    fold(&flow(text, query), Objective::Max, exactly(20_000)).1.expect("it has no answer")
}

#[test]
fn the_papers_example_is_exact() {
    assert_eq!(exact(&treatment("0.1"), "Pr(sick)"), fraction(DISCHARGED_SICK));
    assert_eq!(exact(&treatment("0.1"), "reward doses"), fraction(DOSES));
    assert_eq!(exact(&treatment("0.1"), "1"), natural(1));
    let stricter = fraction("185847837732818361/28797729593290277890");
    assert_eq!(exact(&treatment("0.05"), "Pr(sick)"), stricter);
}

#[test]
fn a_filter_that_forgets_quickly_needs_few_nodes() {
    let known = (0.000_015_064_767_43, 0.000_015_064_768_88);
    assert_meets(&treatment("0.0001"), "Pr(sick)", within(1e-10, 2_000), known);
}

#[test]
fn filters_that_forget_slowly_are_bounded() {
    let channel = "good = sample(bernoulli(0.5));
        while (Pr(good) < 0.9) {
            good = sample(good ? bernoulli(0.95) : bernoulli(0.05));
            ack = sample(good ? bernoulli(0.7) : bernoulli(0.35));
            observe ack;
        }";
    assert_meets(channel, "Pr(good)", within(4e-3, 2_500), (0.91179, 0.91187));
    let machine = "hidden wear;
        while (Pr(wear >= 2) < 0.6) {
            wear = sample(0.85|wear> + 0.15|min(wear + 1, 3)>);
            noisy = sample(bernoulli((1 + 2 * wear) / 8));
            observe noisy;
        }";
    assert_meets(machine, "Pr(wear = 3)", within(1e-2, 2_000), (0.2387, 0.2392));
}

#[test]
fn a_reward_is_bounded_where_the_filter_never_forgets() {
    let wald = "biased = sample(bernoulli(0.5));
        while (Pr(biased) > 0.01 && Pr(biased) < 0.99) {
            reward tosses += 1;
            toss = sample(bernoulli(biased ? 0.7 : 0.4));
            observe toss;
        }";
    assert_meets(wald, "reward tosses", within(1e-6, 40_000), (25.629_352_28, 25.629_352_29));
}

#[test]
fn an_inner_loop_keeps_what_it_does_not_touch() {
    // Each dose is followed by a wait of 1 / 0.4 days on average.
    let wait = "ready = 0;
        while (!ready) { reward days += 1; lab = sample(bernoulli(0.4)); ready = observe lab; }";
    let text = treatment("0.1").replace("reward doses += 1;", wait);
    assert_eq!(exact(&text, "reward days"), fraction(DOSES) * fraction("5/2"));
}

#[test]
fn loops_on_beliefs_nest_and_follow_each_other() {
    let other = treatment("0.1").replace("sick", "ill").replace("doses", "pills");
    let nested = treatment("0.1").replace("reward doses += 1;", &other);
    let square = Bounds::around(&fraction(DOSES).pow(2));
    assert_meets(&nested, "reward pills", within(1e-2, 2_000), (square.lower, square.upper));
    let square = Bounds::around(&fraction(DISCHARGED_SICK).pow(2));
    let in_a_row = treatment("0.1") + &other;
    assert_meets(&in_a_row, "Pr(sick && ill)", within(1e-10, 20_000), (square.lower, square.upper));
}

#[test]
fn ties_are_decided_beside_beliefs_that_never_repeat() {
    // `early` is never informed and `late` is fresh, so both sit exactly on the threshold.
    let text = format!("early = sample(bernoulli(1/3)); {}", treatment("0.1")).replace(
        "reward doses += 1;",
        "late = sample(bernoulli(1/3));
         if (Pr(early) = 1/3 && Pr(late) >= 1/3 && !(Pr(late) > Pr(early))) { reward ties += 1; }",
    );
    assert_eq!(exact(&text, "reward ties"), fraction(DOSES));
}

#[test]
fn open_and_closed_thresholds_differ_on_a_reachable_belief() {
    // One negative test turns 9/10 into 27/274. It has the chance 137/400.
    let open = exact(&treatment("27/274"), "[Pr(sick) = 27/274]");
    let closed = exact(&treatment("27/274").replace(") > ", ") >= "), "[Pr(sick) = 27/274]");
    assert_eq!((open, closed), (fraction("137/400"), natural(0)));
}

#[test]
fn quotients_and_amounts_that_are_negative_in_some_states_fold() {
    let odds = treatment("0.1").replace("Pr(sick) > 0.1", "Pr(sick) / Pr(!sick) > 1/9");
    assert_eq!(exact(&odds, "Pr(sick)"), fraction(DISCHARGED_SICK));
    let margin = fraction("1/10") - fraction(DISCHARGED_SICK);
    assert_eq!(exact(&treatment("0.1"), "0.1 - Pr(sick)"), margin);
    assert_eq!(exact(&treatment("0.1"), "max(Pr(sick), Pr(!sick)) - 0.9"), margin);
    // No guard needs the belief here, but the sign of the post does.
    let tested = "x = sample(bernoulli(0.1)); y = sample(bernoulli(x ? 0.6 : 0.5)); observe y;";
    assert_eq!(exact(&format!("{tested} {tested}"), "0.5 - Pr(x)"), fraction("2/5"));
}

#[test]
fn choose_gets_both_bounds() {
    // Guessing is right with the chance 0.8 after one look, and looking again ends the game.
    let text = "x = sample(uniform(0, 1));
        while (!over) {
            x = sample(0.9|x> + 0.1|1 - x>);
            y = sample(0.8|x> + 0.2|1 - x>);
            observe y;
            choose { reward won += Pr(x); } or { reward won += Pr(!x); }
            coin = sample(bernoulli(0.1));
            over = observe coin;
        }";
    let flow = flow(text, "reward won");
    let (folding, _) = fold(&flow, Objective::Max, within(1e-6, 500));
    // Ten rounds on average. Following the last look wins 8, and seeing x would win all.
    let Bounds { lower, upper } = folding.enclosures()[0].bounds;
    assert!(8.0 < lower && lower < upper && upper < 10.0, "{lower} {upper}");
}

#[test]
fn a_hidden_markov_chain_takes_linear_work() {
    let work = |length: i32| {
        let step = |at: i32| {
            let from = at - 1;
            format!(
                "x{at} = sample(0.75|x{from}> + 0.25|1 - x{from}>);
                 y{at} = sample(0.9|x{at}> + 0.1|1 - x{at}>); observe y{at};\n"
            )
        };
        let text = "x0 = sample(|1>);".to_owned() + &(1..=length).map(step).collect::<String>();
        let flow = flow(&text, &format!("Pr(x{length})"));
        let (folding, _) = fold(&flow, Objective::Max, exactly(usize::MAX));
        // Each step halves the distance from 1/2.
        let expected = fraction("1/2") + fraction("1/2").pow(length + 1);
        assert_eq!(folding.enclosures()[0].exact, Some(Exact::Finite(expected)));
        folding.work()
    };
    assert!(work(1000) < 11 * work(100));
}

#[test]
fn an_error_that_only_a_cone_reaches_is_not_reported() {
    // A treated patient is sick with the chance 3/4 at most, and a positive test leaves it below 0.99.
    let faults = [
        "n = 18446744073709551615; n = n + 1; reward doses += n;",
        "reward doses += Pr(sick) - 1;",
    ];
    for fault in faults {
        let text = treatment("0.1").replace(
            "sick = sample(0.75",
            &format!("if (Pr(sick) > 0.99) {{ {fault} }} sick = sample(0.75"),
        );
        assert_eq!(exact(&text, "reward doses"), fraction(DOSES));
    }
}

#[test]
fn an_error_that_a_run_meets_is_reported() {
    let message = |text: &str, query: &str| match end(text, query) {
        Stop::Error(EngineError::Program(error)) => error.message().to_owned(),
        other => panic!("{other:?}"),
    };
    // Only a long run of positive tests comes this close to their limit, 0.98148...
    let rare =
        "if (Pr(sick) > 0.981481) { sick = sample(sick / 2|0> + 0.5|1>); } reward doses += 1;";
    let text = treatment("0.1")
        .replace("reward doses += 1;", "")
        .replace("observe test;", &format!("observe test; {rare}"));
    assert!(message(&text, "reward doses").contains("weights"));
    assert!(message(&treatment("0.1"), "0.05 - Pr(sick)").contains("negative"));
}

#[test]
fn it_says_where_it_does_not_apply() {
    let reason = |text: &str, query: &str| match end(text, query) {
        Stop::Error(EngineError::Inapplicable(reason)) => reason,
        other => panic!("{other:?}"),
    };
    assert_eq!(
        reason(&treatment("0.4 * Pr(sick) * Pr(sick) + 0.1"), "1"),
        "line 2 is not linear in the belief"
    );
    assert_eq!(
        reason(&treatment("0.1"), "Pr(sick) * Pr(sick)"),
        "a post is not linear in the belief"
    );
    let counting = treatment("0.1").replace("reward doses += 1;", "n = n + 1;");
    let counting = flow(&counting, "n");
    let (folding, _) = fold(&counting, Objective::Max, exactly(100));
    assert!(folding.notes(false)[0].ends_with("`n` has no bound"));
}

#[test]
fn numbers_too_long_for_one_pass_are_left_to_unfolding() {
    let ask =
        "while (Pr(a > 120) < 0.9) { t = sample(bernoulli(a > 100 ? 0.6 : 0.5)); observe t; }";
    let primes =
        "a = sample(uniform(0, 3000)); t = sample(bernoulli(1 / (1000000 * a + 7))); observe t;";
    for prior in ["a = sample(binomial(1000, 0.123456789));", primes] {
        let stop = end(&format!("{prior} {ask}"), "Ex(a)");
        assert!(
            matches!(&stop, Stop::Error(EngineError::Inapplicable(why)) if why.contains("digits")),
            "{stop:?}"
        );
    }
}

#[test]
fn a_belief_too_long_to_keep_exact_becomes_a_cone() {
    // Each reading adds some 30,000 bits. A 1 proves `a`, and ten 0s end the loop without it.
    let text = "const e = 1e-9000; a = sample(bernoulli(0.5));
        while (Pr(a) in (0.001, 0.99)) { t = sample(bernoulli(a ? 0.5 - e : 0)); observe t; }";
    let flow = flow(text, "[Pr(a) = 1]");
    let Bounds { lower, upper } =
        fold(&flow, Objective::Max, within(1e-9, 2000)).0.enclosures()[0].bounds;
    // The true value is less than this by about 1e-9000.
    let value = 0.5 - 0.5_f64.powi(11);
    assert!(lower < value && value <= upper && upper - lower < 1e-9, "{lower} {upper}");
}
