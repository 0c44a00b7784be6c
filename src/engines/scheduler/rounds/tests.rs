//! Engines that work at once give the outcome that they give one after the other.

use std::time::Duration;

use super::super::roster::ENGINES;
use super::super::{Options, Status};
use super::*;
use crate::engines::interface::Solver;
use crate::mdp::solve::Objective;
use crate::semantics::flow::Flow;
use crate::testing::checked;

fn on_threads<T: Send>(threads: usize, work: impl FnOnce() -> T + Send) -> T {
    rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap().install(work)
}

/// What a round does, and the bounds that it finds.
type Script = fn(&Budget) -> Result<Bounds, Limit>;

/// An engine that has done much work already, and whose next round is `round`.
struct OneRound {
    round: Script,
    enclosure: [Enclosure; 1],
}

impl Solver for OneRound {
    fn round(&mut self, turn: &Turn<'_>) -> Result<(), Stop<EngineError>> {
        self.enclosure = [(self.round)(turn.budget)?.into()];
        Ok(())
    }

    fn enclosures(&self) -> &[Enclosure] {
        &self.enclosure
    }

    fn size(&self) -> usize {
        1
    }

    fn work(&self) -> u64 {
        FRACTION_WORK
    }
}

/// The bounds of each engine after one round of all, and the engines whose rounds count.
fn after(rounds: &[Script], budget: &Budget) -> (Vec<Bounds>, Vec<usize>) {
    let (flow, options) = (Flow::new(checked("skip;", &["1"], &[])), Options::default());
    let mut analysis = Analysis::new(&flow, &options);
    for (registered, &round) in ENGINES.iter().zip(rounds) {
        let solver = OneRound { round, enclosure: [Bounds::UNKNOWN.into()] };
        analysis.entrants.push(Entrant::new(registered, Box::new(solver)));
    }
    let slots: Vec<_> = (0..rounds.len()).map(|entrant| Slot { entrant, allowance: 1 }).collect();
    let counted = analysis.run_rounds(&slots, &analysis.wanted(false), budget, &|_| ());
    let bounds = analysis.entrants.iter().map(|it| it.own_bounds()[0]).collect();
    (bounds, counted.iter().map(|it| it.entrant).collect())
}

const WIDE: Bounds = Bounds { lower: 0.0, upper: 2.0 };
const ANSWER: Bounds = Bounds::point(1.0);

fn late_answer(_: &Budget) -> Result<Bounds, Limit> {
    std::thread::sleep(Duration::from_millis(30));
    Ok(ANSWER)
}

/// It ends only at a limit, and then asks for time to wrap up.
fn endless(budget: &Budget) -> Result<Bounds, Limit> {
    loop {
        budget.at_least(Duration::from_secs(60)).check()?;
        std::thread::yield_now();
    }
}

#[test]
fn an_answer_cancels_the_later_rounds_whether_or_not_they_have_ended() {
    for threads in [1, 2, 4] {
        let rounds = [|_: &Budget| Ok(WIDE), late_answer, |_: &Budget| Ok(ANSWER), endless];
        let (bounds, counted) = on_threads(threads, || after(&rounds, &Budget::default()));
        assert_eq!(bounds, [WIDE, ANSWER, Bounds::UNKNOWN, Bounds::UNKNOWN], "{threads}");
        assert_eq!(counted, [0, 1], "{threads}");
    }
}

/// The second engine must get its round only after the first has been dropped.
#[test]
fn near_the_limit_on_memory_only_one_engine_reaches_it() {
    let budget = Budget::default().with_memory(1 << 20);
    let full = |_: &Budget| {
        std::thread::sleep(Duration::from_millis(30));
        Err(Limit::Memory)
    };
    assert_eq!(on_threads(2, || after(&[full, full], &budget)).1, [0]);
}

#[test]
fn real_engines_give_the_same_answers_on_any_number_of_threads() {
    let example =
        |text: &str, post: &[&str], reward: &[&str]| Flow::new(checked(text, post, reward));
    let max = Some(Objective::Max);
    let cases = [
        (
            example(include_str!("../../../../examples/machine.pblimp"), &["Pr(wear = 3)"], &[]),
            None,
            2e-2,
        ),
        (
            example(include_str!("../../../../examples/detection.pblimp"), &["Pr(!changed)"], &[]),
            None,
            1e-3,
        ),
        (example(include_str!("../../../../examples/pursuit.pblimp"), &["right"], &[]), max, 1e-6),
        (example(include_str!("../../../../examples/inspect.pblimp"), &[], &["output"]), max, 1e-9),
    ];
    for (flow, objective, precision) in cases {
        let precision = Precision::Absolute(precision);
        let options = Options { objective, precision, ..Options::default() };
        let [one, two, five] = [1, 2, 5].map(|threads| {
            on_threads(threads, || {
                let mut analysis = Analysis::new(&flow, &options);
                analysis.run(&Budget::default(), &|_| ()).unwrap();
                assert!(!matches!(analysis.answers()[0].status, Status::LimitReached(_)));
                format!("{:?} {:?} {}", analysis.answers(), analysis.notes(), analysis.work())
            })
        });
        assert_eq!([&two, &five], [&one; 2]);
    }
}
