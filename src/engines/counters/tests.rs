//! Known expectations, and random programs against the plain unfolding.

use rand::SeedableRng;
use rand::seq::IndexedRandom;

use super::*;
use crate::base::budget::Budget;
use crate::engines::scheduler::{Analysis, Answer};
use crate::testing::{assert_covered, checked, for_seeds, fraction, shrinking};

const TOSS: &str = "coin = sample(bernoulli(1/2)); heads = observe coin;";

fn answers(text: &str, post: &str, engine: Engine, states: usize) -> Vec<Answer> {
    let flow = Flow::new(checked(text, &[post], &[]));
    let options = Options { engine, max_states: Some(states), ..Options::default() };
    let mut analysis = Analysis::new(&flow, &options);
    analysis.run(&Budget::default(), &|_| ()).unwrap();
    analysis.answers()
}

#[test]
fn a_counter_is_answered_like_a_reward() {
    for (body, post, value) in [
        ("n = n + 1;", "n", "2"),
        ("n = n + 1;", "(n + 1) / 3", "1"),
        ("n = n + 2; m = m + 1 - heads; k = k + heads;", "n + 2 * k", "6"),
        ("x = sample(0.25|x + 1> + 0.75|x>);", "Ex(x) + Pr(heads)", "3/2"),
    ] {
        let text = format!("while (!heads) {{ {TOSS} {body} }}");
        let exact = answers(&text, post, Engine::Auto, 10_000).remove(0).exact;
        assert_eq!(exact, Some(Exact::Finite(fraction(value))), "{post} after {body}");
    }
}

#[test]
fn runs_that_diverge_count_nothing() {
    // Each round ends, diverges or goes on with chance 1/3, so this is the sum of n / 3^n.
    let text = "while (!e) { c = sample(uniform(0, 2)); e = observe c; n = n + 1; if (e = 2) { diverge; } }";
    let bounds = answers(text, "n", Engine::Auto, 10_000)[0].bounds;
    assert!(bounds.lower <= 0.75 && 0.75 <= bounds.upper && bounds.width() < 1e-6, "{bounds:?}");
}

/// The runs end so fast that what the unfolding cuts off is worth less than 1e-3.
#[test]
fn random_counters_agree_with_the_unfolding() {
    let (mut exact, mut finite) = (0, 0);
    for_seeds(0..40, |seed| {
        let mut random = rand_pcg::Pcg64::seed_from_u64(seed);
        let mut pick = |options: &[&'static str]| *options.choose(&mut random).unwrap();
        let text = [
            pick(&["hidden x; observable n;", "hidden x; n = 3;", "hidden x; n = 1; n = 2;"]),
            pick(&["while (e < 2) {", "while (e < 2) {", "while^4 (e < 2) {"]),
            "c = sample(0.01|0> + 0.01|1> + 0.49|2> + 0.49|3>);\ne = observe c;",
            pick(&[
                "n = n + 1;",
                "n = n + e;",
                "n = n + 5; n = n - e;",
                "n = e ? n + 2 : 0;",
                "n = n + n % 2 + 1;",
            ]),
            pick(&["", "x = x + c;", "x = sample(0.5|x + 2> + 0.5|x>);"]),
            pick(&[
                "",
                "",
                "",
                "if (e = 0) { diverge; }",
                "choose { n = n + 1; } or { x = x + 1; }",
            ]),
            "}",
        ]
        .join("\n");
        let post = pick(&[
            "n",
            "n",
            "n / 3 + Ex(x)",
            "n * [e = 2]",
            "max(n - 2, 0)",
            "n + n % 2",
            "Ex(n / 2 + x)",
            "n * n",
        ]);
        shrinking(&text, |text| {
            let counted = answers(text, post, Engine::Counters, 300);
            for (counted, plain) in counted.iter().zip(answers(text, post, Engine::Unfold, 300)) {
                let lower = plain.bounds.lower;
                assert!(
                    counted.bounds.lower <= lower + 1e-3 && lower <= counted.bounds.upper,
                    "{post}"
                );
                let own = counted.engine == Engine::Counters;
                exact += usize::from(own && counted.exact.is_some());
                finite +=
                    usize::from(own && counted.exact.is_none() && counted.bounds.upper.is_finite());
            }
        });
    });
    assert_covered(exact.min(finite), 3);
}
