//! Seeded random programs for the tests of invariants: loops that count, with declared ranges,
//! rewards that fall as the counter grows, and written invariants of which many are false.

use num_traits::Signed;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64;

use super::reference::{Belief, Branch, Reference, Run};
use crate::base::number::{Rational, natural};
use crate::lang::core::{Program, StatementKind, Value};

/// The reference reads every `while` as `while^UNROLL`.
const UNROLL: u64 = 5;

/// The start of every program. `d + e` is always 1, which ranges of single variables cannot express.
/// Later statements keep `f` in its declared range only because of that relation.
const START: &str = "observable f in 0..1;
reward r += 0;
s = sample(bernoulli(1/2));
c = sample(bernoulli(1/2));
d = observe c;
e = 1 - d;
k = 1;
";

pub(crate) struct Counting {
    pub text: String,
    /// A post, or `reward r`.
    pub query: &'static str,
    random: Pcg64,
}

impl Counting {
    /// `written` is the chance that a loop has an invariant.
    pub fn new(seed: u64, written: f64) -> Self {
        let mut this =
            Self { text: START.to_owned(), query: "", random: Pcg64::seed_from_u64(seed) };
        this.query = this.pick(&["n", "n", "reward r", "reward r", "Pr(s)", "max(3 - n, 0)"]);
        this.add(&["", "", "", "", "", "observable n in 0..3;\n", "hidden s in 0..1;\n"]);
        let tests = this.add_loop("h", written);
        match tests {
            Some(tests) => this.text += &format!("reward r += {} - n;\n", tests - 1),
            None => this.add(&["", "reward r += max(3 - n, 0);\n"]),
        }
        this
    }

    /// A program that goes wrong with a chance above 0, but only after 50,000 rounds.
    pub fn with_late_fault(seed: u64) -> Self {
        let mut this = Self { text: String::new(), query: "", random: Pcg64::seed_from_u64(seed) };
        this.query = this.pick(&["[n = 1]", "1", "Pr(t)"]);
        let (declaration, statement) = this.pick(&[
            ("observable n in 0..50000;", ""),
            ("observable m in 0..50000;", "m = n;"),
            ("hidden x in 0..50000;", "x = sample(0.5|n> + 0.5|0>);"),
            ("", "x = sample(bernoulli(n / 50000));"),
            ("", "x = sample(bernoulli(n / 50000)); x = 0;"),
            ("", "t = sample(bernoulli(1/2 - n / 99999)); h = observe t;"),
        ]);
        let invariant = this.pick(&["", "invariant 1"]);
        this.text = format!(
            "{declaration}\nwhile (!h) {invariant} {{
    t = sample(bernoulli(1/2));\n    h = observe t;\n    n = n + 1;\n    {statement}\n}}\n"
        );
        this
    }

    fn pick<T: Copy>(&mut self, options: &[T]) -> T {
        *options.choose(&mut self.random).unwrap()
    }

    fn add(&mut self, options: &[&str]) {
        let line = self.pick(options);
        self.text += line;
    }

    /// Adds a loop that ends when the variable `flag` is set. Returns its n if it is a `while^n`.
    fn add_loop(&mut self, flag: &str, written: f64) -> Option<u64> {
        let tests = self.pick(&[None, None, None, Some(2), Some(3), Some(4)]);
        let nests = flag == "h" && self.random.random_ratio(1, 5);
        let guard = match self.random.random_range(0..6) {
            0 => format!("!{flag} && n < 3"),
            1 if flag == "h" && !nests => "Pr(s) > 0.3".to_owned(),
            _ => format!("!{flag}"),
        };
        let bound = tests.map_or(String::new(), |tests| format!("^{tests}"));
        let invariant = self.random.random_bool(written).then(|| self.invariant(flag));
        self.text += &format!("while{bound} ({guard}) {}{{\n", invariant.unwrap_or_default());
        self.add(&["", "f = d + e > 0 ? d : 99;\n", "f = d + e > 0 ? e : 99;\n"]);
        if nests {
            self.text += "g = 0;\n";
            self.add_loop("g", written);
        } else if guard.contains("Pr") || flag == "h" && self.random.random_ratio(1, 3) {
            self.text += "t = sample(0.8|s> + 0.2|1 - s>);\nobserve t;\n";
        }
        let chance = self.pick(&["1/2", "1/2", "2/3", "(1 + s) / 3"]);
        self.text += &format!("t = sample(bernoulli({chance}));\n{flag} = observe t;\n");
        self.add(&["n = n + 1;\n", "n = n + 1;\n", "n = n + 1;\n", "n = min(n + 1, 3);\n"]);
        self.add(&["reward r += 1;\n", "reward r += 1;\n", "reward r += max(3 - n, 0);\n"]);
        self.text += "}\n";
        tests
    }

    fn invariant(&mut self, flag: &str) -> String {
        let post = if self.query == "reward r" { "max(3 - n, 0)" } else { self.query };
        let more = self.pick(&["1", "2", "3", "3", "6"]);
        let invariant = match self.random.random_range(0..6) {
            0 => format!("{more} - n"),
            1 => format!("k * ({post} + {more} * [!{flag}])"),
            2 | 3 => {
                format!("{flag} ? {post} : ({post} + {more}) * (d + e > 0 ? 1 : (1 - f) / 20)")
            }
            _ => format!("{post} + {more} * [!{flag}]"),
        };
        format!("invariant {invariant} ")
    }
}

/// A lower bound on the first query, from the short runs. It is `None` if one of them leaves a declared
/// range or earns a negative amount.
pub(crate) fn lower_bound(program: &Program) -> Option<Rational> {
    short_runs(program).filter(|it| !it.has_negative_amount).map(|it| it.earned)
}

/// Whether a short run leaves a declared range.
pub(crate) fn goes_wrong(program: &Program) -> bool {
    short_runs(program).is_none()
}

struct ShortRuns {
    earned: Rational,
    has_negative_amount: bool,
}

/// Follows the runs in which no `while` tests its guard more than [`UNROLL`] times. Returns `None` if one
/// of them leaves a declared range.
fn short_runs(program: &Program) -> Option<ShortRuns> {
    let mut has_negative_amount = false;
    let reference = Reference { program, query: 0, maximise: true, unroll: UNROLL };
    let start = Belief::from([(vec![0; program.variables.len()], natural(1))]);
    let (mut pending, mut total) = (vec![(natural(1), Run::new(program, start))], natural(0));
    while let Some((chance, run)) = pending.pop() {
        let step = reference.step(run);
        let declared = match step.statement.map(|statement| &statement.kind) {
            Some(
                StatementKind::Assign { target, .. }
                | StatementKind::Sample { target, .. }
                | StatementKind::Observe { target: Some(target), .. },
            ) => program.variable(*target).range.as_ref().map(|range| (*target, &range.item)),
            _ => None,
        };
        has_negative_amount |= step.earned.is_negative();
        total += &chance * step.earned;
        for Branch { chance: share, run: next, .. } in step.branches {
            if let Some((target, (Value::Natural(low), Value::Natural(high)))) = declared
                && next.belief.keys().any(|state| !(low..=high).contains(&&state[target.index()]))
            {
                return None;
            }
            pending.push((&chance * share, next));
        }
    }
    Some(ShortRuns { earned: total, has_negative_amount })
}
