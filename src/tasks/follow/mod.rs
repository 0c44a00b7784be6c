//! A program whose choices are made by a saved policy.
//!
//! The policy is written into the core program as soon as that is lowered. So every command sees a program without `choose`.

#[cfg(test)]
pub(super) mod tests;
mod vectors;

use std::any::Any;
use std::fmt;
use std::sync::Arc;

use super::instance::{LeftOut, Queries};
use super::rewrite::policy::{self, Undecided};
use super::{Instance, mc, rewrite};
use crate::base::argument::POLICY;
use crate::base::budget::Budget;
use crate::base::caps;
use crate::base::diagnostic::{Diagnostic, Diagnostics};
use crate::base::digits::{self, Round};
use crate::engines::scheduler::Options;
use crate::import::policy::{Rule, SavedPolicy};
use crate::lang::FrontEnd;
use crate::lang::check::Request;
use crate::lang::core::Program;
use crate::lang::fingerprint::{Earlier, Fingerprint};

/// The most states that are explored for a choice that the policy leaves open.
const SEARCHED_STATES: usize = 20_000;

/// A model together with the policy that makes its choices.
#[derive(Clone, Debug)]
pub(crate) struct Following {
    model: Arc<dyn FrontEnd>,
    pub policy: Arc<SavedPolicy>,
    /// Whether the one query is the chance to meet a choice that the policy leaves open, whatever is requested.
    counts_open_choices: bool,
}

impl Following {
    pub fn new(model: Arc<dyn FrontEnd>, policy: Arc<SavedPolicy>) -> Self {
        Self { model, policy, counts_open_choices: false }
    }

    /// The front end of an instance, if it follows a policy.
    pub fn of(instance: &Instance) -> Option<&Self> {
        (&*instance.front_end as &dyn Any).downcast_ref()
    }

    /// Writes the policy into a program that is lowered from `request`.
    fn write_into(&self, program: &mut Program, request: &Request) -> Result<(), Diagnostic> {
        if let Rule::Vectors(vectors) = &self.policy.rule {
            return vectors::follow(program, &*self.model, vectors)
                .map_err(|cause| self.policy.misfit(&cause));
        }
        // The commands find the values anew, so actual values are no reason for a warning.
        let fitted =
            self.policy.fit_lowered(&*self.model, request, &Request::default(), program)?;
        program.warnings.extend(fitted.warning);
        let mut undecided = if fitted.has_changed {
            Undecided::RandomUnlessOffersDiffer
        } else {
            Undecided::Random
        };
        if self.counts_open_choices {
            let (reward, query) = rewrite::add_reward(program, "open choices");
            (program.queries, undecided) = (vec![query], Undecided::Counted(reward));
        }
        policy::follow(program, &fitted.controller, undecided);
        Ok(())
    }
}

impl FrontEnd for Following {
    fn language(&self) -> &'static str {
        self.model.language()
    }

    fn lower(&self, request: &Request) -> Result<Program, Diagnostics> {
        let mut program = self.model.lower(&Request { has_policy: true, ..request.clone() })?;
        match caps::with_stack(|| self.write_into(&mut program, request)) {
            Ok(()) => Ok(program),
            Err(error) => Err(program.report(error)),
        }
    }

    fn takes_properties(&self) -> bool {
        self.model.takes_properties()
    }

    fn fingerprint(
        &self,
        request: &Request,
        program: &Program,
        earlier: Earlier<'_>,
    ) -> Fingerprint {
        self.model.fingerprint(request, program, earlier)
    }
}

impl fmt::Display for Following {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.model.fmt(f)
    }
}

impl Instance {
    /// The same question about the program under a policy.
    pub(super) fn following(&self, policy: SavedPolicy) -> Result<Self, Diagnostics> {
        let following = Following::new(self.front_end.clone(), Arc::new(policy));
        Self::new(Arc::new(following), self.settings.clone(), self.queries.clone())
    }
}

/// The warnings, and that of [`open_choices`] if it has one.
pub(super) fn with_open_choices(
    warnings: Diagnostics,
    instance: &Instance,
    point: usize,
    options: &Options,
    budget: &Budget,
) -> Diagnostics {
    let warning = open_choices(instance, point, options, budget);
    warning.into_iter().fold(warnings, |all, it| all.and(instance.core().report(it)))
}

/// A warning if a short analysis proves that the policy of an instance leaves choices open with a noticeable chance.
fn open_choices(
    instance: &Instance,
    point: usize,
    options: &Options,
    budget: &Budget,
) -> Option<Diagnostic> {
    let following =
        Following::of(instance).filter(|it| matches!(it.policy.rule, Rule::Nodes(_)))?;
    // The engines need a value for each constant.
    instance.core().free.is_empty().then_some(())?;
    let counting = Arc::new(Following { counts_open_choices: true, ..following.clone() });
    let queries = Queries { left_out: LeftOut::Any, bound: None, ..instance.queries.clone() };
    let counting = budget.enforce(|| Instance::new(counting, instance.settings.at(point), queries));
    let short = Options { max_states: Some(SEARCHED_STATES), ..Options::default() };
    let chance = mc::answers(&counting.ok()?, &short, &budget.share(4)).ok()?[0].bounds.lower;
    (chance > options.precision.tolerance(1.0)).then(|| {
        let (name, chance) = (&following.policy.name, digits::bound(chance, 2, Round::Down));
        Diagnostic::warning(format!("the policy `{name}` leaves a choice open with a chance of at least {chance}"))
            .note("every option of such a choice is taken to be equally likely")
            .help(format!("a policy ends where its own query is decided or its search was cut off; to write one for this question, run `mc` with {POLICY}"))
    })
}
