//! A program as the controller of a real environment: observations in, decisions and beliefs out.

mod run;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::fmt;
use std::hash::{BuildHasher, RandomState};
use std::sync::{Arc, Mutex, PoisonError};

use dashu_int::UBig;
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64Mcg;

use super::Instance;
use super::instance::variables;
use crate::base::budget::Budget;
use crate::base::caps;
use crate::base::diagnostic::{Diagnostic, Diagnostics};
use crate::base::number::{Rational, fraction};
use crate::base::source::Span;
use crate::base::stop::Stop;
use crate::base::text::one_line;
use crate::import::policy::SavedPolicy;
use crate::lang::check::Request;
use crate::lang::controller::{Controller, Memory};
use crate::lang::core::{Program, StatementKind, VarId};
use crate::semantics::flow::{Instruction, Location};
use crate::simulate::Answer;
use run::{Run, Runner};

/// The most values or options that an error lists.
const LISTED: usize = 12;

/// How a program is deployed. Start from the default and set what you need.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct DeployOptions {
    /// The policy that resolves `choose`. Without one, the caller does.
    pub policy: Option<SavedPolicy>,
    /// The variables and arrays that can be asked for. The default is all, which takes the most work.
    pub keep: Option<Vec<String>>,
    /// The seed of the coin that a mixed policy tosses at the start. The default is a new one each time.
    pub seed: Option<u64>,
    /// Whether the run also waits at each `tick`, for [`Deployment::tick`].
    pub waits_at_ticks: bool,
}

/// What a variable holds, or an `observe` sees. It prints as the program would write it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Value {
    /// An integer. Truth is 1, and falsehood 0.
    Number(i128),
    /// The name of a symbol.
    Symbol(String),
}

/// What a [`Deployment`] waits for.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Waiting {
    /// The result of an `observe`; see [`Deployment::observe`].
    #[non_exhaustive]
    Observation {
        /// The line of the statement.
        line: usize,
        /// The statement as it is written, on one line.
        statement: String,
    },
    /// An option of a `choose` that no policy decides; see [`Deployment::choose`].
    #[non_exhaustive]
    Choice {
        /// The line of the statement.
        line: usize,
        /// The names of the options.
        options: Vec<String>,
    },
    /// The next moment, with [`DeployOptions::waits_at_ticks`]; see [`Deployment::tick`].
    #[non_exhaustive]
    Tick {
        /// The line of the statement.
        line: usize,
    },
    /// Nothing: the program has ended.
    Terminated,
    /// Nothing: the program has reached `diverge`, or the bound of a `while^n`.
    Diverged,
}

/// A run of a program that takes its observations from outside; see [`Model::deploy`](crate::Model::deploy).
///
/// A call that fails leaves it as it was. A clone is cheap and independent.
#[derive(Clone)]
pub struct Deployment {
    shared: Arc<Shared>,
    run: Run,
    /// The node of the policy, until the run leaves the policy.
    memory: Option<Memory>,
    seed: u64,
    ticks: u64,
    choices: Vec<String>,
    /// For each of the `choices`, the number of ticks before it.
    moments: Vec<u64>,
}

struct Shared {
    program: Arc<Program>,
    runner: Runner,
    waits_at_ticks: bool,
    /// The variables that can be asked for, sorted.
    tracked: Vec<VarId>,
    policy: Option<Controller<Span>>,
    /// The run before its first input and its first choice.
    start: Run,
    /// The source of the seeds of later runs.
    seeds: Mutex<Pcg64Mcg>,
    warnings: Diagnostics,
}

/// Starts a run, and continues it until it needs an input.
pub(crate) fn deploy(
    instance: &Instance,
    options: &DeployOptions,
    budget: &Budget,
) -> Result<Deployment, Diagnostics> {
    instance.single_setting()?;
    let program =
        instance.front_end.lower(&Request { keeps_order: true, ..instance.request_at(0) })?;
    let program = Arc::new(program);
    let start = || {
        let tracked = tracked(&program, options.keep.as_deref())?;
        let fitted = options.policy.as_ref().map(|it| it.fit(instance, 0, &program)).transpose()?;
        let (policy, warning) = fitted.map(|it| (it.controller, it.warning)).unzip();
        let warnings = Diagnostics::new(warning.flatten(), &program.sources);
        let runner = Runner::new(Program::clone(&program), &tracked)?;
        let seed = options.seed.unwrap_or_else(|| RandomState::new().hash_one(()));
        let (start, seeds) = (runner.start(budget)?, Mutex::new(Pcg64Mcg::seed_from_u64(!seed)));
        let waits_at_ticks = options.waits_at_ticks;
        let program = program.clone();
        let shared =
            Shared { program, runner, waits_at_ticks, tracked, policy, start, seeds, warnings };
        Deployment::start(Arc::new(shared), seed, budget)
    };
    caps::with_stack(start).map_err(|stop| report(&program, stop))
}

fn tracked(program: &Program, names: Option<&[String]>) -> Result<Vec<VarId>, Diagnostic> {
    let Some(names) = names else {
        let all = (0..program.variables.len() as u32).map(VarId);
        return Ok(all.filter(|&id| !program.variable(id).auxiliary).collect());
    };
    let mut tracked = variables(program, names)?;
    tracked.sort_unstable();
    tracked.dedup();
    Ok(tracked)
}

fn report(program: &Program, stop: Stop) -> Diagnostics {
    program.report(match stop {
        Stop::Error(error) => error,
        Stop::Limit(limit) => {
            let error = Diagnostic::error(limit.to_string())
                .note("the program had not come to its next `observe` or to its end, or the fractions of a long run were being computed");
            match program.find(|kind| matches!(kind, StatementKind::Tick)) {
                Some(_) => error.help("if it never observes again, set `waits_at_ticks`"),
                None => error,
            }
        }
    })
}

impl Deployment {
    /// Why the guarantee of the policy may not hold here, for example because the constants differ.
    pub fn warnings(&self) -> &Diagnostics {
        &self.shared.warnings
    }

    /// Goes back to the first input. A mixed policy tosses its coin again.
    pub fn restart(&mut self, budget: &Budget) -> Result<(), Diagnostics> {
        let seed = self.shared.seeds.lock().unwrap_or_else(PoisonError::into_inner).random();
        *self = Self::start(self.shared.clone(), seed, budget)
            .map_err(|stop| report(self.program(), stop))?;
        Ok(())
    }

    /// The input that the program needs next.
    pub fn waiting(&self) -> Waiting {
        let (flow, at) = (self.shared.runner.flow(), self.run.location);
        let line = flow.line(at).unwrap_or(0);
        match &flow[at].instruction {
            _ if self.shared.runner.is_tick(at) => Waiting::Tick { line },
            Instruction::Observe { .. } => {
                let statement = one_line(flow.program.sources.text(flow[at].span));
                Waiting::Observation { line, statement }
            }
            Instruction::Choose { options } => {
                Waiting::Choice { line, options: options.iter().map(|it| it.0.clone()).collect() }
            }
            Instruction::Exit => Waiting::Terminated,
            _ => Waiting::Diverged,
        }
    }

    /// Gives the `observe` that the program waits at its result, and runs on until the next input.
    /// The result is a number, a truth value or the name of a symbol. It is an error if the belief gives it no chance.
    pub fn observe(&mut self, seen: impl fmt::Display, budget: &Budget) -> Result<(), Diagnostics> {
        let (at, shared, text) = (self.observation()?, self.shared.clone(), seen.to_string());
        let flow = shared.runner.flow();
        let text = text.parse::<bool>().map_or(text, |truth| u8::from(truth).to_string());
        self.supply(Answer::Sees(&|stored| flow.show_seen(at, stored) == text), budget)?.map_err(
            |possible| {
                let possible = listed(possible.into_iter().map(|it| flow.show_seen(at, it)));
                let error = format!("the controller thinks it impossible to observe `{text}` here");
                let error =
                    Diagnostic::error(error).at(flow[at].span, format!("it expects {possible}"));
                flow.program
                    .report(error.help("check the value, or give it a small chance in the program"))
            },
        )
    }

    /// Takes an option of the `choose` that the program waits at, and runs on until the next input.
    pub fn choose(&mut self, option: &str, budget: &Budget) -> Result<(), Diagnostics> {
        let Waiting::Choice { options, .. } = self.waiting() else {
            return Err(self.unexpected("a choice"));
        };
        let Some(index) = options.iter().position(|it| it == option) else {
            let error = Diagnostic::error(format!("there is no option `{option}`"));
            let error = error.at(self.span(), "").help(format!("take {}", listed(options)));
            return Err(self.program().report(error));
        };
        self.supply(Answer::Takes(index), budget).map(drop)
    }

    /// Passes the `tick` that the program waits at, and runs on until the next input.
    pub fn tick(&mut self, budget: &Budget) -> Result<(), Diagnostics> {
        if !self.shared.runner.is_tick(self.run.location) {
            return Err(self.unexpected("a tick"));
        }
        self.supply(Answer::Sees(&|_| true), budget).map(drop)
    }

    /// The options that were taken since the last input, in order, that input included.
    pub fn choices(&self) -> &[String] {
        &self.choices
    }

    /// The [`choices`](Self::choices) by the number of ticks that came before them.
    pub fn choices_by_tick(&self) -> BTreeMap<u64, Vec<&str>> {
        let mut choices = BTreeMap::<_, Vec<_>>::new();
        for (&ticks, option) in self.moments.iter().zip(&self.choices) {
            choices.entry(ticks).or_default().push(option.as_str());
        }
        choices
    }

    /// The number of ticks that the run has passed.
    pub fn ticks(&self) -> u64 {
        self.ticks
    }

    /// All that the caller has supplied in this run: each observation and option, and an empty text for each tick.
    /// A deployment with the same [seed](Self::seed) that is given these comes to the same state.
    pub fn inputs(&self) -> Vec<String> {
        let (runner, steps) = (&self.shared.runner, self.run.steps.since(0));
        let given = steps.iter().filter(|it| it.is_given);
        let texts = given.map(|step| match &runner.flow()[step.location].instruction {
            _ if runner.is_tick(step.location) => String::new(),
            Instruction::Choose { options } => options[step.input as usize].0.clone(),
            _ => runner.flow().show_seen(step.location, step.input),
        });
        texts.collect()
    }

    /// The [`DeployOptions::seed`] with which a mixed policy tosses its coin as it did in this run.
    pub fn seed(&self) -> u64 {
        self.seed
    }

    /// The current value of an observable variable, such as `door` or `count[2]`.
    pub fn value(&self, name: &str) -> Result<Value, Diagnostics> {
        let (program, variable) = (self.program(), self.variable(name)?);
        if program.variable(variable).hidden {
            let error = Diagnostic::error(format!("the controller cannot see `{name}`"));
            return Err(error.help("ask for its belief about it").into());
        }
        let stored = self.shared.runner.value(&self.run, variable);
        Ok(Value::shown(program.show_variable(variable, stored)))
    }

    /// The current belief about some variables: each of their joint values that has a chance, in order.
    ///
    /// The fractions are computed now, with no limit, unless [`Self::catch_up`] has done so.
    pub fn belief(&self, names: &[&str]) -> Result<Vec<(Vec<Value>, Rational)>, Diagnostics> {
        let asked = names.iter().map(|name| self.variable(name)).collect::<Result<Vec<_>, _>>()?;
        let (runner, unlimited) = (&self.shared.runner, Budget::default());
        let paused =
            runner.exact(&self.run, &unlimited).map_err(|it| report(self.program(), it))?;
        let belief = runner.stepper.belief(paused);
        let known: Vec<_> = asked.iter().map(|&variable| belief.value(variable)).collect();
        let mut joint = BTreeMap::from([(known, UBig::ONE)]);
        for factor in &belief.factors {
            let columns: Vec<_> =
                asked.iter().map(|it| factor.variables.binary_search(it).ok()).collect();
            if columns.iter().all(Option::is_none) {
                continue;
            }
            let mut marginal = BTreeMap::<Vec<u64>, UBig>::new();
            for (row, weight) in factor.rows() {
                let values = columns.iter().map(|column| column.map_or(0, |it| row[it]));
                *marginal.entry(values.collect()).or_default() += weight;
            }
            if joint.len().saturating_mul(marginal.len()) > caps::SUPPORT {
                let error = format!("this belief has more than {} values", caps::SUPPORT);
                return Err(Diagnostic::error(error)
                    .help("ask for fewer variables at once")
                    .into());
            }
            // No variable is in two factors, so one of the two values in each column is 0.
            let pairs = joint.iter().flat_map(|a| marginal.iter().map(move |b| (a, b)));
            let merge = |a: &[u64], b: &[u64]| a.iter().zip(b).map(|(a, b)| a + b).collect();
            joint = pairs.map(|((a, weight), (b, other))| (merge(a, b), weight * other)).collect();
        }
        let total = joint.values().sum();
        let show = |(&id, &stored)| Value::shown(self.program().show_variable(id, stored));
        let rows = joint.iter().map(|(values, weight)| {
            (asked.iter().zip(values).map(show).collect(), fraction(weight, &total))
        });
        Ok(rows.collect())
    }

    /// Computes the exact belief, from all inputs since it was last needed. The time grows faster than their number.
    pub fn catch_up(&self, budget: &Budget) -> Result<(), Diagnostics> {
        let exact = self.shared.runner.exact(&self.run, budget);
        exact.map(drop).map_err(|stop| report(self.program(), stop))
    }

    /// The chance that the belief gives each result of the `observe` that the program waits at.
    pub fn forecast(&self, budget: &Budget) -> Result<Vec<(Value, Rational)>, Diagnostics> {
        let (at, runner) = (self.observation()?, &self.shared.runner);
        let stepper = &runner.stepper;
        let outcomes = runner.exact(&self.run, budget).and_then(|it| stepper.outcomes(it, budget));
        let outcomes = outcomes.map_err(|stop| report(self.program(), stop))?;
        let total = outcomes.iter().map(|outcome| &outcome.weight).sum();
        let show = |seen| Value::shown(stepper.flow().show_seen(at, seen));
        Ok(outcomes.iter().map(|it| (show(it.seen), fraction(&it.weight, &total))).collect())
    }

    fn start(shared: Arc<Shared>, seed: u64, budget: &Budget) -> Result<Self, Stop> {
        let draw = || Pcg64Mcg::seed_from_u64(seed).random();
        let memory = shared.policy.as_ref().map(|policy| policy.start(draw));
        let (run, choices, moments) = (shared.start.clone(), Vec::new(), Vec::new());
        let mut started = Self { run, shared, memory, seed, ticks: 0, choices, moments };
        started.run_on(budget).map(|()| started)
    }

    /// Takes an input from the caller, and runs on. The inner error has the values that could have been seen instead.
    fn supply(
        &mut self,
        answer: Answer<'_>,
        budget: &Budget,
    ) -> Result<Result<(), Vec<u64>>, Diagnostics> {
        let mut next = Self { choices: Vec::new(), moments: Vec::new(), ..self.clone() };
        let mut step = || match next.pass(answer, true, budget)? {
            Ok(()) => next.run_on(budget).map(Ok),
            impossible => Ok(impossible),
        };
        Ok(step().map_err(|stop| report(self.program(), stop))?.map(|()| *self = next))
    }

    /// Leaves the current pause, and tells the policy what was seen.
    fn pass(
        &mut self,
        answer: Answer<'_>,
        is_given: bool,
        budget: &Budget,
    ) -> Result<Result<(), Vec<u64>>, Stop> {
        let (Shared { runner, policy, .. }, at, span) =
            (&*self.shared, self.run.location, self.span());
        Ok(runner.resume(&self.run, answer, is_given, budget)?.map(|(taken, run)| {
            self.run = run;
            if let Instruction::Choose { options } = &runner.flow()[at].instruction {
                self.choices.push(options[taken as usize].0.clone());
                self.moments.push(self.ticks);
            } else if runner.is_tick(at) {
                self.ticks += 1;
            } else {
                let guide = policy.as_ref().zip(self.memory);
                self.memory = guide.and_then(|(it, memory)| it.observe(memory, span, taken));
            }
        }))
    }

    /// Runs on for as long as no input is needed: past ticks, the coin of a `discount`, and each `choose` that the policy decides.
    fn run_on(&mut self, budget: &Budget) -> Result<(), Stop> {
        let shared = self.shared.clone();
        let (runner, flow) = (&shared.runner, shared.runner.flow());
        loop {
            let (at, guide) = (self.run.location, shared.policy.as_ref().zip(self.memory));
            let answer = if runner.is_tick(at) && !shared.waits_at_ticks {
                Answer::Sees(&|_| true)
            } else if flow.observes_coin(at) {
                Answer::Sees(&|seen| seen == 1)
            } else if let Instruction::Choose { .. } = &flow[at].instruction
                && let Some((option, next)) =
                    guide.and_then(|(policy, memory)| policy.choose(memory, self.span()))
            {
                self.memory = Some(next);
                Answer::Takes(option)
            } else {
                return Ok(());
            };
            self.pass(answer, false, budget)?.expect("ticks and coins are certain");
            budget.check()?;
        }
    }

    fn program(&self) -> &Program {
        &self.shared.program
    }

    fn span(&self) -> Span {
        self.shared.runner.flow()[self.run.location].span
    }

    /// The `observe` that the program waits at.
    fn observation(&self) -> Result<Location, Diagnostics> {
        match self.waiting() {
            Waiting::Observation { .. } => Ok(self.run.location),
            _ => Err(self.unexpected("an observation")),
        }
    }

    fn unexpected(&self, input: &str) -> Diagnostics {
        let error = Diagnostic::error(format!("the program does not wait for {input}"));
        self.program().report(match self.waiting() {
            Waiting::Observation { .. } => error.at(self.span(), "").help("call `observe`"),
            Waiting::Choice { .. } => error.at(self.span(), "").help("call `choose`"),
            Waiting::Tick { .. } => error.at(self.span(), "").help("call `tick`"),
            _ => error.note("it has ended").help("start another run"),
        })
    }

    /// The tracked variable with this name.
    fn variable(&self, name: &str) -> Result<VarId, Diagnostic> {
        let (cause, cure) = match variables(self.program(), &[name.to_owned()])?[..] {
            _ if self.run.location == Location::DIVERGE => {
                ("the program has diverged".to_owned(), "ask before that".to_owned())
            }
            [variable] if self.shared.tracked.binary_search(&variable).is_ok() => {
                return Ok(variable);
            }
            [_] => (format!("`{name}` is not tracked"), "add it to `keep`".to_owned()),
            _ => (format!("`{name}` is an array"), format!("name an element, such as `{name}[0]`")),
        };
        Err(Diagnostic::error(cause).help(cure))
    }
}

/// The items as a list in words, such as "`a`, `b` or `c`".
fn listed(items: impl IntoIterator<Item = String>) -> String {
    let mut items: Vec<_> = items.into_iter().map(|item| format!("`{item}`")).collect();
    let last = match items.len() {
        count if count > LISTED => format!("one of {} more", items.drain(LISTED - 1..).count()),
        _ => items.pop().unwrap_or_default(),
    };
    if items.is_empty() { last } else { format!("{} or {last}", items.join(", ")) }
}

impl fmt::Debug for Deployment {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Deployment").field("waiting", &self.waiting()).finish_non_exhaustive()
    }
}

impl Value {
    pub(super) fn shown(text: String) -> Self {
        text.parse().map_or(Self::Symbol(text), Self::Number)
    }
}

impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Number(number) => number.fmt(f),
            Self::Symbol(name) => name.fmt(f),
        }
    }
}
