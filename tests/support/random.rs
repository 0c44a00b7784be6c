//! Seeded random programs that are always valid.
//!
//! They have the hidden variables `x`, `y`, `z`, the observable ones `a`, `b`, all within 0..2, and the reward `r`.

use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64;

const HIDDEN: [&str; 3] = ["x", "y", "z"];
const OBSERVABLE: [&str; 2] = ["a", "b"];

/// Which constructs the programs may have.
#[derive(Clone, Copy, Debug, Default)]
pub struct Features {
    pub bounded_loops: bool,
    pub loops: bool,
    pub choose: bool,
    pub belief_guards: bool,
    /// Weights of up to this many digits, to cross the limits of machine words. 0 means small ones.
    pub digits: usize,
}

pub struct Generator {
    random: Pcg64,
    features: Features,
}

impl Generator {
    pub fn new(seed: u64, features: Features) -> Self {
        Self { random: Pcg64::seed_from_u64(seed), features }
    }

    pub fn program(&mut self) -> String {
        let prior =
            format!("x = sample({});\ny = sample({});\n", self.distribution(), self.distribution());
        format!(
            "hidden x, y, z in 0..2;\nobservable a, b in 0..2;\nreward r += 0;\n{prior}{}",
            self.block(2, 6)
        )
    }

    /// A post that is never negative. It is linear in the belief unless guards on beliefs are allowed.
    pub fn post(&mut self) -> String {
        match self.random.random_range(0..if self.features.belief_guards { 6 } else { 4 }) {
            0 => format!("Pr({})", self.condition(true)),
            1 => format!("Ex({})", self.value(true)),
            2 => format!("{} + Pr({}) / 2", self.pick(&OBSERVABLE), self.condition(true)),
            3 => format!("[{}] * Ex(x + 2 * y + z)", self.condition(false)),
            _ => format!("[{}] * Ex({}) + 1/4", self.belief_guard(), self.value(true)),
        }
    }

    fn pick(&mut self, options: &[&'static str]) -> &'static str {
        options.choose(&mut self.random).unwrap()
    }

    fn block(&mut self, depth: u32, most: u32) -> String {
        (0..self.random.random_range(most / 3..=most)).map(|_| self.statement(depth)).collect()
    }

    fn statement(&mut self, depth: u32) -> String {
        let Features { bounded_loops, loops, choose, .. } = self.features;
        let inner = |this: &mut Self| format!("{{\n{}}}", this.block(depth - 1, 3));
        match self.random.random_range(0..if depth == 0 { 11 } else { 19 }) {
            0..=2 => format!("{} = sample({});\n", self.pick(&HIDDEN), self.distribution()),
            3 => format!("{} = {};\n", self.pick(&HIDDEN), self.value(true)),
            4 => format!("{} = {};\n", self.pick(&OBSERVABLE), self.value(false)),
            5 => format!("observe {};\n", self.value(true)),
            6 | 7 => format!("{} = observe {};\n", self.pick(&OBSERVABLE), self.value(true)),
            8 | 9 => self.reading(),
            10 => format!("reward r += {};\n", self.post()),
            11 if depth < 2 => "diverge;\n".to_owned(),
            12 | 13 if choose => format!("choose {} or named {}\n", inner(self), inner(self)),
            14 | 15 if bounded_loops => format!(
                "while^{} ({}) {}\n",
                self.pick(&["2", "3", "(a + 1)"]),
                self.guard(),
                self.round(depth)
            ),
            16 | 17 if loops => format!("while ({}) {}\n", self.guard(), self.round(depth)),
            18 => format!(
                "if ({}) {} else if ({}) {}\n",
                self.guard(),
                inner(self),
                self.guard(),
                inner(self)
            ),
            _ => format!("if ({}) {} else {}\n", self.guard(), inner(self), inner(self)),
        }
    }

    /// The body of a loop. It ends in an observation, so that the loop has a chance to end.
    fn round(&mut self, depth: u32) -> String {
        format!("{{\n{}{}}}", self.block(depth - 1, 2), self.reading())
    }

    /// A noisy sensor.
    fn reading(&mut self) -> String {
        let sample = format!(
            "z = sample(bernoulli({} ? {} : {}));\n",
            self.condition(true),
            self.chance(),
            self.chance()
        );
        format!("{sample}{}observe z;\n", self.pick(&["", "a = ", "b = "]))
    }

    fn chance(&mut self) -> String {
        if self.features.digits == 0 {
            return self.pick(&["0.5", "1/3", "0.25", "0.9", "0.2", "3/4"]).to_owned();
        }
        let digits = 0..self.random.random_range(1..=self.features.digits);
        format!("0.{}", digits.map(|_| self.random.random_range('0'..='9')).collect::<String>())
    }

    fn distribution(&mut self) -> String {
        let chance = self.chance();
        match self.random.random_range(0..8) {
            0 => format!("bernoulli({chance})"),
            1 => format!("uniform({}, 2)", self.pick(&["0", "1", "x", "a"])),
            2 => format!("binomial({}, {chance})", self.pick(&["2", "y", "b"])),
            3 => format!("bernoulli((1 + {}) / 4)", self.variable(true)),
            4 => format!("{} ? bernoulli({chance}) : |{}>", self.condition(true), self.value(true)),
            _ => format!("{chance}|{}> + (1 - {chance})|{}>", self.value(true), self.value(true)),
        }
    }

    fn variable(&mut self, hidden: bool) -> &'static str {
        if hidden && self.random.random_ratio(4, 5) {
            self.pick(&HIDDEN)
        } else {
            self.pick(&OBSERVABLE)
        }
    }

    fn value(&mut self, hidden: bool) -> String {
        let (first, second) = (self.variable(hidden), self.variable(hidden));
        match self.random.random_range(0..10) {
            0 | 1 => self.pick(&["0", "1", "2"]).to_owned(),
            2 => format!("({first} + {}) % 3", self.pick(&["1", second])),
            3 => format!("{} - {first}", self.pick(&["1", "2", second])),
            4 => format!("min({first} {} {second}, 2)", self.pick(&["*", "/", "+", "%"])),
            5 => format!("[{}]", self.condition(hidden)),
            6 => format!("({} ? {first} : max({second}, 1))", self.condition(hidden)),
            _ => first.to_owned(),
        }
    }

    fn condition(&mut self, hidden: bool) -> String {
        let (first, second) = (self.variable(hidden), self.variable(hidden));
        match self.random.random_range(0..7) {
            0 => format!("{}{first}", self.pick(&["", "!"])),
            1 => format!("({first} = 1 {} {second} < 1)", self.pick(&["&&", "||"])),
            2 => format!("{first} {} {second}", self.pick(&["=", "!=", "<", ">="])),
            _ => {
                format!("{first} {} {}", self.pick(&["=", "!=", "<=", ">"]), self.pick(&["0", "1"]))
            }
        }
    }

    fn guard(&mut self) -> String {
        match self.random.random_range(0..5) {
            0..=2 if self.features.belief_guards => self.belief_guard(),
            3 if self.features.belief_guards => {
                format!(
                    "{} {} {}",
                    self.belief_guard(),
                    self.pick(&["&&", "|| !"]),
                    self.condition(false)
                )
            }
            _ => self.condition(false),
        }
    }

    fn belief_guard(&mut self) -> String {
        let op = self.pick(&["<", "<=", ">", ">=", "=", "!="]);
        let threshold = self.pick(&["0", "1/4", "1/3", "0.5", "2/3", "0.9", "1"]);
        match self.random.random_range(0..6) {
            0 => format!(
                "p({}) in {}",
                self.condition(true),
                self.pick(&["[0.25, 0.75)", "(0, 1/2]"])
            ),
            1 => format!("Ex({}) {op} {threshold} * Ex({})", self.value(true), self.value(true)),
            _ => format!("Pr({}) {op} {threshold}", self.condition(true)),
        }
    }
}
