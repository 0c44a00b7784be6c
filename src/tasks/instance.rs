//! A program together with the values of its constants and with its queries, checked and lowered.

use std::sync::Arc;

use super::parts::Grouping;
use super::settings::{Settings, too_many_points};
use super::worlds::Worlds;
use super::worlds::when::When;
use crate::base::argument::{ACTUAL, PROP, PROPS, QUERY};
use crate::base::caps;
use crate::base::diagnostic::{Diagnostic, Diagnostics};
use crate::engines::scheduler::Options;
use crate::import::table::refuse_mixed_orders;
use crate::lang::check::{Actual, Properties, Request};
use crate::lang::core::{Program, Query, VarId};
use crate::lang::syntax::normalise;
use crate::lang::{FrontEnd, fingerprint};
use crate::mdp::solve::Objective;

/// How many points of a sweep are checked before an error is blamed on the program, not on the point.
const POINTS_TRIED: usize = 32;

/// What is asked of a program, as the user wrote it.
#[derive(Clone, Debug, Default)]
pub(crate) struct Queries {
    pub posts: Vec<String>,
    pub rewards: Vec<String>,
    /// Queries of any form.
    pub queries: Vec<String>,
    pub properties: Properties,
    /// Whether constants without a value stay free.
    pub symbolic: bool,
    /// The right side of the claim that `verify` decides.
    pub bound: Option<String>,
    /// The conditions on the free constants under which that claim is made.
    pub assumptions: Vec<String>,
    pub left_out: LeftOut,
    /// Whether a policy will make the choices before the queries are answered.
    pub has_policy: bool,
}

/// Which of the user's queries are left out. They may be the ones that read a constant or an actual value, so one that
/// nothing reads is then no error.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum LeftOut {
    #[default]
    None,
    /// Those about other worlds. They may read a constant, but not the actual values.
    OtherWorlds,
    Any,
}

impl Queries {
    /// Whether the user asked for nothing, and so gets the default query of the input language.
    pub fn is_empty(&self) -> bool {
        let lists = [&self.posts, &self.rewards, &self.queries];
        lists.iter().all(|it| it.is_empty()) && self.properties.texts.is_empty()
    }

    /// The posts, the rewards and the other queries, each as the text of a query.
    pub fn texts(&self) -> Vec<String> {
        let rewards = self.rewards.iter().map(|name| format!("reward {}", name.trim()));
        self.posts.iter().cloned().chain(rewards).chain(self.queries.iter().cloned()).collect()
    }

    /// The request for these queries about the program as the controller believes it at a point.
    pub(super) fn request_at(&self, settings: &Settings, point: usize) -> Request {
        let Self {
            posts,
            rewards,
            queries,
            properties,
            symbolic,
            bound,
            assumptions,
            has_policy,
            ..
        } = self.clone();
        Request {
            posts,
            rewards,
            queries: queries.iter().map(|text| When::of(text).query.to_owned()).collect(),
            has_policy,
            is_partial: self.left_out != LeftOut::None,
            properties,
            symbolic,
            bound,
            assumptions,
            ..settings.request_at(point, false)
        }
    }
}

/// The input of every task: a program that is known to compile with these settings and queries.
#[derive(Clone, Debug)]
pub(crate) struct Instance {
    pub front_end: Arc<dyn FrontEnd>,
    pub settings: Settings,
    pub queries: Queries,
    /// For a sweep, this is the core program of one point that has no errors.
    pub(super) core: Arc<Program>,
}

impl Instance {
    /// Checks and lowers a program. A sweep is accepted if some point compiles; the errors of
    /// the other points are reported with the results.
    pub fn new(
        front_end: Arc<dyn FrontEnd>,
        settings: Settings,
        queries: Queries,
    ) -> Result<Self, Diagnostics> {
        if !queries.properties.texts.is_empty() && !front_end.takes_properties() {
            let cause = format!("{PROP} and {PROPS} are for a model in PRISM's language or in DRN");
            let cure =
                format!("ask with {}, or name the model FILE.prism", QUERY.with("\"ever(...)\""));
            return Err(Diagnostic::error(cause).help(cure).into());
        }
        let points = settings.points();
        if points == 0 {
            return Err(Diagnostic::error("this sweep has no points").help("give values").into());
        } else if points > caps::SWEEP_POINTS {
            return Err(too_many_points().into());
        }
        let compile = || {
            let mut core =
                at_some_point(points, |at| front_end.lower(&queries.request_at(&settings, at)))?;
            if let Some(table) = settings.scenario_table() {
                super::scenarios::refuse_unread(table, &core.constants)?;
            }
            let by_position =
                settings.tables().filter(|(key, _)| !core.tables_by_heading.contains(&key.name));
            refuse_mixed_orders(&Vec::from_iter(
                by_position.map(|(key, it)| (key.label(), it.clone())),
            ))?;
            let texts = core.queries.iter_mut().zip(queries.texts());
            for (query, text) in texts.filter(|(_, text)| When::of(text).values.is_some()) {
                query.name = text.trim().to_owned();
            }
            let instance =
                Self { front_end, settings: settings.clone(), queries, core: Arc::new(core) };
            at_some_point(points, |at| instance.worlds(at))?;
            if instance.queries.has_when() {
                at_some_point(points, |at| instance.parts(at, Grouping::ByWorld))?;
            }
            Ok(instance)
        };
        // An error about a table may come from how its file was read, which the remark tells.
        compile().map_err(|errors: Diagnostics| {
            settings.tables().fold(errors, |errors, (key, table)| match &table.remark {
                Some(remark) => errors.note_on(&key.name, remark),
                None => errors,
            })
        })
    }

    /// The same program with other settings and queries.
    pub(super) fn asking(&self, settings: Settings, queries: Queries) -> Result<Self, Diagnostics> {
        Self::new(self.front_end.clone(), settings, queries)
    }

    /// The core program, which for a sweep is that of one point.
    pub fn core(&self) -> &Program {
        &self.core
    }

    pub(super) fn query_names(&self) -> Vec<String> {
        self.core.queries.iter().map(|query| query.name.clone()).collect()
    }

    /// The request for the program as the controller believes it at a point. A task that lowers
    /// the program anew starts from this, so that it has all numbers and tables.
    pub fn request_at(&self, point: usize) -> Request {
        self.queries.request_at(&self.settings, point)
    }

    /// The core program as the controller believes it at a point.
    pub(super) fn core_at(&self, point: usize) -> Result<Program, Diagnostics> {
        match self.settings.is_sweep() {
            true => self.front_end.lower(&self.request_at(point)),
            false => Ok(self.core().clone()),
        }
    }

    /// The controller and the actual world at a point, if there are actual values.
    pub(super) fn worlds(&self, point: usize) -> Result<Option<Worlds>, Diagnostics> {
        self.settings.has_actual().then(|| self.both_worlds(point)).transpose()
    }

    /// The controller and the actual world at a point, even if they are alike.
    pub(super) fn both_worlds(&self, point: usize) -> Result<Worlds, Diagnostics> {
        let values = self.settings.request_at(point, true);
        let actual =
            Some(Box::new(Actual { values, must_be_read: self.queries.left_out != LeftOut::Any }));
        let both = self.front_end.lower(&Request { actual, ..self.request_at(point) }).or_else(
            |errors| {
                // An error that the believed program has too is not due to the actual values.
                self.core_at(point)?;
                Err(errors.note(&format!("with the values of {ACTUAL}")))
            },
        )?;
        Ok(Worlds::new(both))
    }

    /// A digest of the program with its constants and tables, at the first point.
    pub fn digest(&self) -> String {
        let recorded = caps::with_stack(|| super::fit::recorded_fingerprint(self, "", &[]));
        fingerprint::digest(recorded.variables.iter().chain([&recorded.model]))
    }

    /// The core program, for a command that needs a single setting: no sweep, and no actual values.
    pub fn single_setting(&self) -> Result<&Program, Diagnostic> {
        if let Some(name) = self.settings.actual_names().next() {
            let error =
                format!("only `mc`, `simulate` and `tune` can use an actual value of `{name}`");
            return Err(Diagnostic::error(error).help("leave it out"));
        }
        self.single_point().map(|()| self.core())
    }

    /// Fails for a sweep, and for queries about worlds of their own.
    pub(super) fn single_point(&self) -> Result<(), Diagnostic> {
        if self.queries.has_when() {
            let error =
                "`when` can be used only for the values that `mc`, `simulate` and `tune` give";
            return Err(Diagnostic::error(error).help("leave it out"));
        }
        let Some((key, _)) = self.settings.sweeps().next() else { return Ok(()) };
        Err(Diagnostic::error(format!("only `mc` and `simulate` can sweep over `{}`", key.label()))
            .help("give it one value, or run `pblimp mc`"))
    }

    /// Fails if nothing is asked of a model that has no default query.
    pub(super) fn require_query(&self) -> Result<(), Diagnostic> {
        let asks =
            self.core.queries.len() == self.core.properties.len() || self.request_at(0).asks();
        if asks || !self.front_end.takes_properties() {
            return Ok(());
        }
        Err(Diagnostic::error("no property is given")
            .help(format!("give one, as in {}, or a file of them with {PROPS}", PROP.with("'Pmax=? [F x=3]'")))
            .help("without these, the properties are those of the .props file that has the model's name"))
    }

    /// The objective that all queries have, if they are properties that say so.
    fn objective_of_properties(&self) -> Option<Objective> {
        let mut each = self.core.queries.iter().map(|query| own_objective(&self.core, query));
        each.next()?.filter(|&first| each.all(|other| other == Some(first)))
    }

    /// The objective that the input itself asks for, as a `.pomdp` file or a property does.
    pub fn objective(&self) -> Option<Objective> {
        self.objective_of_properties().or(self.front_end.minimises().map(objective))
    }

    /// The objective of a command that is asked for `wanted`. A property overrules that, and a `.pomdp` file does not.
    pub fn objective_for(&self, wanted: Option<Objective>) -> Option<Objective> {
        self.objective_of_properties().or(wanted).or(self.objective())
    }

    /// The options with the objective of [`Self::objective_for`].
    pub fn with_default_objective(&self, options: &Options) -> Options {
        Options { objective: self.objective_for(options.objective), ..options.clone() }
    }
}

fn objective(minimises: bool) -> Objective {
    if minimises { Objective::Min } else { Objective::Max }
}

/// The objective of a query that is a property, if that has one.
pub(super) fn own_objective(program: &Program, query: &Query) -> Option<Objective> {
    program.property(query)?.minimises.map(objective)
}

/// The first success of `attempt` at some points that are spread over a sweep, or else its first error.
fn at_some_point<T>(
    points: usize,
    attempt: impl Fn(usize) -> Result<T, Diagnostics>,
) -> Result<T, Diagnostics> {
    let tried = points.min(POINTS_TRIED);
    attempt(0).or_else(|first| {
        (1..tried).find_map(|nth| attempt(nth * (points - 1) / (tried - 1)).ok()).ok_or(first)
    })
}

/// The objectives to answer a query for: none without `choose`, otherwise the one that is wanted, or both.
pub(super) fn objectives(program: &Program, wanted: Option<Objective>) -> Vec<Option<Objective>> {
    match wanted {
        _ if !program.has_choose() => vec![None],
        None => vec![Some(Objective::Min), Some(Objective::Max)],
        wanted => vec![wanted],
    }
}

/// The variables with these names. The name of an array stands for its elements.
pub(super) fn variables(program: &Program, names: &[String]) -> Result<Vec<VarId>, Diagnostic> {
    let (all, mut meant) = (|| program.variables.iter().map(|each| each.name.as_str()), Vec::new());
    for name in names.iter().map(|name| normalise(name.trim())) {
        let is_meant = |known: &str| {
            known.strip_prefix(&*name).is_some_and(|rest| rest.is_empty() || rest.starts_with('['))
        };
        let before = meant.len();
        meant.extend(all().zip(0..).filter(|(known, _)| is_meant(known)).map(|(_, id)| VarId(id)));
        if meant.len() == before {
            return Err(Diagnostic::error(format!("the program has no variable `{name}`"))
                .suggest(&name, all())
                .help("`pblimp check` lists its variables"));
        }
    }
    Ok(meant)
}
