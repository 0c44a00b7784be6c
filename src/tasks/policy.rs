//! Finite controllers: the optimal policy of a program with `choose`, and the folded controller.

use std::sync::Arc;
use std::time::Duration;

use super::Model;
use super::mc::{Point, Results};
use super::saved_policy::schema::Fingerprint;
use super::simulate::Chooser;
use crate::base::argument::{CONTROLLER, MAX, MIN, POLICY, POST, REPORT, REWARD};
use crate::base::budget::Budget;
use crate::base::budget::GRACE;
use crate::base::caps;
use crate::base::diagnostic::{Diagnostic, Diagnostics};
use crate::base::source::Span;
use crate::base::stop::Stop;
use crate::engines::fold;
use crate::engines::interface::EngineError;
use crate::engines::policy::{self, Guarantee};
use crate::engines::scheduler::{Analysis, Engine, Options};
use crate::lang::controller::{Action, Controller};
use crate::lang::core::{Program, Query};
use crate::mdp::solve::Objective;
use crate::semantics::flow::{Flow, Location};

/// The most nodes of a folded controller, unless more are asked for or are known to make it complete.
const READABLE: usize = 300;
/// The most time that is kept back from solving, to make a policy small and to write it.
const FINISHING: Duration = Duration::from_secs(10);

/// The best controller of a program with `choose`: observations in, named choices out.
///
/// It prints as a line with its size and what it guarantees.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Policy {
    /// The value of the query, as [`Model::mc`] gives it.
    pub results: Results,
    pub(crate) found: policy::Policy,
    pub(crate) fingerprint: Fingerprint,
    pub(crate) flow: Arc<Flow>,
}

/// A finite automaton that decides the program's guards as the beliefs do, from observations alone.
///
/// It prints as a line with its size and whether it is complete.
#[derive(Clone, Debug)]
pub struct FoldedController {
    pub(crate) controller: Controller<Location>,
    pub(crate) flow: Arc<Flow>,
}

impl Model {
    /// Answers the one query for [`Options::objective`], and finds a controller that attains the value.
    ///
    /// ```
    /// use pblimp::{Budget, Objective, Options, Program, Question};
    ///
    /// let text = "coin = sample(bernoulli(0.7)); choose tails { guess = 0; } or heads { guess = 1; }";
    /// let model = Program::parse("guess", text)?.compile(&Question::default().post("Pr(guess = coin)"))?;
    /// let mut options = Options::default();
    /// options.objective = Some(Objective::Max);
    ///
    /// let policy = model.policy(&options, &Budget::default())?;
    /// assert!(policy.is_optimal() && policy.to_json().contains(r#""option":"heads""#));
    /// # Ok::<(), pblimp::Diagnostics>(())
    /// ```
    pub fn policy(&self, options: &Options, budget: &Budget) -> Result<Policy, Diagnostics> {
        let options = &self.aimed(options);
        self.admit_policy(options)?;
        let program = self.concrete()?;
        let fingerprint = self.recorded_fingerprint(&program.queries[0].name);
        caps::with_stack(|| {
            let flow = Arc::new(Flow::new(program.clone()));
            let mut analysis = Analysis::new(&flow, options).with_invariants(&*flow);
            analysis.for_policy = true;
            let share = &budget.share(1 + self.details());
            let time =
                share.remaining().map_or(Duration::MAX, |left| left - FINISHING.min(left / 4));
            let mut point = Point::solve(&flow, &mut analysis, &share.clone().with_timeout(time))?;
            let found = analysis.policy(share);
            self.add_details(&mut point, 0, options, budget)?;
            let results =
                Results { points: vec![point], model: self.clone(), options: options.clone() };
            Ok(Policy { results, found, fingerprint, flow: Arc::clone(&flow) })
        })
    }

    fn admit_policy(&self, options: &Options) -> Result<(), Diagnostic> {
        let (cause, cure) = if self.is_sweep() {
            ("a sweep has a controller for each point", "give each constant one value".to_owned())
        } else if !self.core().has_choose() {
            (
                "the program has no `choose`",
                format!("it is its own controller; {REPORT} draws what it does"),
            )
        } else if self.core().queries.len() > 1 {
            ("each query has its own best controller", format!("give one {POST} or one {REWARD}"))
        } else if options.objective.is_none() {
            let cause = "the least and the greatest value have different controllers";
            (cause, format!("give either {MIN} or {MAX}"))
        } else {
            return Ok(());
        };
        Err(Diagnostic::error(format!("{POLICY} cannot be used here: {cause}")).help(cure))
    }
}

/// The best policy that is found for one query, over the statements of the program itself.
pub(super) fn best_policy(
    program: &Program,
    query: &Query,
    objective: Objective,
    options: Options,
    budget: &Budget,
) -> Result<(Controller<Span>, Chooser), Diagnostic> {
    let flow = Flow::new(Program { queries: vec![query.clone()], ..program.clone() });
    let options = Options { objective: Some(objective), ..options };
    let mut analysis = Analysis::new(&flow, &options);
    analysis.for_policy = true;
    analysis.run(&budget.share(2), &|_| ())?;
    let policy = analysis.policy(budget);
    let is_optimal = policy.guarantee == Guarantee::Optimal;
    let chooser = if is_optimal { Chooser::Optimal } else { Chooser::BestFound };
    Ok((policy.controller.relocated(|at| flow[at].span), chooser(objective)))
}

impl Policy {
    /// Whether it is proved that no controller is better.
    pub fn is_optimal(&self) -> bool {
        self.found.guarantee == Guarantee::Optimal
    }
}

impl Results {
    /// Folds the program into a finite controller. After a limit, it is the best that was found in time.
    ///
    /// ```
    /// use pblimp::{Budget, Options, Program, Question};
    ///
    /// let text = "coin = sample(bernoulli(0.5));
    ///             while (Pr(coin) in (0.1, 0.9)) { hint = sample(0.8|coin> + 0.2|1 - coin>); observe hint; }";
    /// let model = Program::parse("hints", text)?.compile(&Question::default())?;
    /// let results = model.mc(&Options::default(), &Budget::default())?;
    ///
    /// let controller = results.controller(&Budget::default())?;
    /// assert!(controller.undecided() == 0 && controller.to_dot().starts_with("digraph"));
    /// assert!(results.to_html(&Budget::default()).contains("Belief graph"));
    /// # Ok::<(), pblimp::Diagnostics>(())
    /// ```
    pub fn controller(&self, budget: &Budget) -> Result<FoldedController, Diagnostics> {
        let program = self.model.concrete()?;
        // A controller has a node for each `observe` too, and follows them to the very end.
        let exact = self.answers().filter(|it| it.engine == Engine::Fold && it.exact.is_some());
        let enough = exact.map(|it| 4 * it.states).fold(READABLE, usize::max);
        let most = self.options.max_states.unwrap_or(enough);
        caps::with_stack(|| {
            let flow = Arc::new(Flow::new(program.clone()));
            let (cause, cure) = match fold::controller(&flow, most, &budget.at_least(GRACE * 2)) {
                Ok(controller) => return Ok(FoldedController { controller, flow }),
                Err(Stop::Error(EngineError::Program(error))) => return Err(program.report(error)),
                Err(Stop::Error(EngineError::Inapplicable(reason))) => {
                    (reason, format!("leave out {CONTROLLER}"))
                }
                Err(Stop::Limit(limit)) => {
                    (limit.to_string(), format!("or leave out {CONTROLLER}"))
                }
            };
            let error = Diagnostic::error(format!("no folded controller was found: {cause}"));
            Err(error.help(cure).into())
        })
    }
}

impl FoldedController {
    /// The number of nodes at which it is cut off. With none, it behaves exactly as the program does.
    pub fn undecided(&self) -> usize {
        self.controller.nodes.iter().filter(|node| node.action == Action::Undecided).count()
    }
}
