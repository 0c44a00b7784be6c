//! A program that uses the first release's Rust interface. A change here needs an upgrade step in `CHANGELOG.md`.

use std::fmt::{Debug, Display};
use std::hash::Hash;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use pblimp::{
    Answer, Bounds, Budget, Cut, Diagnostics, Engine, Exact, ExportOptions, Exported, Format,
    Limit, Method, Model, ModelKind, Objective, Options, Precision, Program, Property, Question,
    Rational, Side, Status,
};

const COIN: &str = "coin = sample(bernoulli(p));
    choose { guess = 0; } or { guess = 1; }
    reward hits += Pr(guess = coin);";

/// The traits of the types, those that the compiler derives unasked included.
const _: fn() = || {
    macro_rules! implement {
        ($bounds:tt for $($name:ty),*) => { $(implement!(one $name, $bounds);)* };
        (one $name:ty, [$($bounds:tt)*]) => {{
            fn check<T: Debug + Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + 'static + $($bounds)*>() {}
            check::<$name>();
        }};
    }
    implement!([Sized] for Model);
    implement!([Clone] for Answer, Exported, Property);
    implement!([Clone + Default] for Budget, Options, Question);
    implement!([Clone + Display] for Program);
    implement!([Clone + Default + std::error::Error] for Diagnostics);
    implement!([Clone + Ord + Display] for Exact);
    implement!([Copy] for ExportOptions);
    implement!([Copy + PartialEq] for Bounds, Cut);
    implement!([Copy + PartialEq + Default] for Precision);
    implement!([Copy + Eq] for Format, Side, Status);
    implement!([Copy + Eq + Default] for Engine, Method, ModelKind);
    implement!([Copy + Eq + Display] for Limit);
    implement!([Copy + Eq + Hash] for Objective);
};

/// These enums can be matched without a wildcard, so they cannot gain variants.
const _: fn(ModelKind, Method, Objective, Precision, Exact, Side) = |a, b, c, d, e, f| {
    let (ModelKind::Belief | ModelKind::Pomdp | ModelKind::Hidden) = a;
    let (Method::Auto | Method::ValueIteration | Method::Elimination) = b;
    let (Objective::Min | Objective::Max) = c;
    let (Precision::Absolute(_) | Precision::Relative(_)) = d;
    let (Exact::Finite(_) | Exact::Infinite | Exact::NegativeInfinite) = e;
    let (Side::Value | Side::Lower | Side::Upper) = f;
};

const _: [Limit; 6] =
    [Limit::Time, Limit::Memory, Limit::States, Limit::Depth, Limit::Rounding, Limit::Interrupt];
const _: [Engine; 3] = [Engine::Auto, Engine::Unfold, Engine::Fold];
const _: [Status; 2] = [Status::Exact, Status::WithinPrecision];
const _: [fn() -> ExitCode; 3] =
    [pblimp::cli::main, pblimp::cli::main_mc, pblimp::cli::main_export];

fn fraction(top: i64, bottom: i64) -> num_rational::BigRational {
    Rational::new(top.into(), bottom.into())
}

fn coin() -> Result<Model, Diagnostics> {
    let question = Question::default().constant("p", fraction(3, 4));
    Program::parse("coin", COIN)?.compile(&question.post("Pr(guess = coin)").reward("hits"))
}

#[test]
fn a_model_is_solved() -> Result<(), Diagnostics> {
    let mut options = Options::default();
    (options.objective, options.exact) = (Some(Objective::Max), true);
    (options.precision, options.method) = (Precision::Relative(1e-9), Method::Elimination);
    (options.max_states, options.max_depth) = (Some(100_usize), Some(10_u32));
    options.engine = Engine::Unfold;
    let budget = Budget::default().with_timeout(Duration::from_secs(60)).with_memory(u64::MAX);
    let budget = budget.with_interrupt(Arc::new(AtomicBool::new(false)));

    let model = coin()?;
    assert!(model.warnings().is_empty());
    let answers: Vec<Answer> = model.solve(&options, &budget)?;
    assert_eq!([&answers[0].query[..], &answers[1].query], ["Pr(guess = coin)", "reward hits"]);
    for Answer { objective, bounds, exact, status, engine, states, cut_off, .. } in answers {
        assert_eq!((objective, exact), (Some(Objective::Max), Some(Exact::Finite(fraction(3, 4)))));
        assert_eq!((bounds, bounds.width()), (Bounds { lower: 0.75, upper: 0.75 }, 0.0));
        assert_eq!((status, engine, cut_off), (Status::Exact, Engine::Unfold, None::<f64>));
        assert!(states > 0_usize);
    }
    Ok(())
}

#[test]
fn a_limit_is_no_error_and_bad_input_is_one() -> Result<(), Diagnostics> {
    let program = Program::parse("count", "on = 1; while (on) { n = n + 1; on = n > 0; }")?;
    assert!(program.to_string().contains("while (on)"));
    let budget = Budget::default().with_interrupt(Arc::new(AtomicBool::new(true)));
    let answers = program.compile(&Question::default())?.solve(&Options::default(), &budget)?;
    assert_eq!(answers[0].status, Status::LimitReached(Limit::Interrupt));

    let summaries: Vec<String> = Program::parse("bad", "skip").unwrap_err().summaries();
    assert!(summaries[0].starts_with("bad:1:"), "{summaries:?}");
    Ok(())
}

#[test]
fn a_model_is_exported() -> Result<(), Diagnostics> {
    let (mut options, mut text) = (ExportOptions::new(Format::Prism), Vec::new());
    assert_eq!((options.model, options.max_states), (None, None));
    (options.format, options.exact) = (Format::Drn, true);
    (options.max_states, options.max_depth) = (Some(1), None::<u32>);
    let Exported { properties, cut, warnings, .. } =
        coin()?.export(&options, &Budget::default(), &mut text)?;
    assert!(String::from_utf8_lossy(&text).contains("@type: MDP") && !warnings.is_empty());
    let Cut { probability, limit, .. } = cut.unwrap();
    assert_eq!((probability, limit), (1.0, Some(Limit::States)));
    let Property { query, objective, side, text, factor, .. } = &properties[0];
    assert_eq!((*query, *side, *factor), (0_usize, Side::Lower, 1_u64));
    assert!(objective.is_some() && text.contains("post"));
    Ok(())
}
