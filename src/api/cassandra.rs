//! Cassandra's `.pomdp` format: programs that are read from it.

use std::path::Path;
use std::sync::Arc;

use num_traits::One;

use super::Model;
use super::program::Program;
use crate::base::argument::CONST;
use crate::base::diagnostic::{Diagnostic, Diagnostics};
use crate::base::files;
use crate::base::source::{self, Source, Sources};
use crate::base::text::counted;
use crate::engines::scheduler::Options;
use crate::import::cassandra::{self, HORIZON, Pomdp, TOTAL};
use crate::lang::check::Request;
use crate::lang::core;
use crate::mdp::solve::Objective;

/// What a program that was read from a `.pomdp` file has beside its statements.
#[derive(Debug)]
pub(crate) struct Imported {
    pub name: String,
    pub pomdp: Pomdp,
    /// The statements that never end, and those that end at the horizon.
    programs: [Program; 2],
    warning: Option<Diagnostic>,
}

/// The program that stands for a `.pomdp` file. It prints as the text of the file.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Converted {
    /// The text of the file.
    pub text: String,
    /// The number of states of the POMDP.
    pub states: usize,
}

impl Imported {
    pub(super) fn lower(&self, asked: &Request) -> Result<core::Program, Diagnostics> {
        let mut request = asked.clone();
        let tables =
            self.pomdp.tables().into_iter().map(|(name, _, data)| (name.to_owned(), data.into()));
        request.tables.splice(..0, tables);
        let texts =
            request.posts.iter_mut().chain(&mut request.bound).chain(&mut request.assumptions);
        texts.for_each(|text| *text = self.pomdp.with_numbers(text, asked));
        if request.posts.is_empty() && request.rewards.is_empty() {
            request.rewards.push(TOTAL.to_owned());
        }
        let finite = request.constants.iter().any(|constant| constant.0 == HORIZON);
        let mut program = self.programs[usize::from(finite)].lower(&request).map_err(|errors| {
            // The statements are source 0, and each query is a source of its own.
            match !asked.posts.is_empty() && errors.span().is_some_and(|span| span.source > 0) {
                true => errors.note(&self.pomdp.advice_on_queries()),
                false => errors,
            }
        })?;
        for (query, post) in program.queries.iter_mut().zip(&asked.posts) {
            post.trim().clone_into(&mut query.name);
        }
        // The checker's own warnings would be about statements that the user did not write.
        program
            .warnings
            .retain(|warning| warning.span().is_none_or(|span| !program.sources.is_program(span)));
        program.warnings.extend(self.warning.clone());
        let advice = self.advice_on_horizon(&program, asked).filter(|_| !finite);
        program.warnings.extend(advice);
        Ok(program)
    }

    /// The warning for a question that is likely to need a horizon, which it does not have.
    fn advice_on_horizon(&self, program: &core::Program, asked: &Request) -> Option<Diagnostic> {
        let is_undiscounted =
            program.constants.iter().any(|(name, value)| name == "discount" && value.is_one());
        let (cause, cure) = if !asked.posts.is_empty() {
            (
                "a post is read when the run ends, and without a horizon no run ends",
                format!(
                    "give {example} for its value after N steps",
                    example = CONST.with("horizon=N,discount=1")
                ),
            )
        } else if is_undiscounted {
            (
                "with a discount of 1 and no horizon, the total is over infinitely many steps, and may be infinite",
                format!(
                    "give {example} for the total of N steps, or a discount such as {example1}",
                    example = CONST.with("horizon=N"),
                    example1 = CONST.with("discount=0.99")
                ),
            )
        } else {
            return None;
        };
        Some(Diagnostic::warning(format!("{}: {cause}", self.name)).help(cure))
    }
}

impl Program {
    /// Parses `text` in Cassandra's `.pomdp` format. Errors call it `name`.
    ///
    /// Unless the question has other queries, the program is asked for the best expected total of its reward `total`.
    /// The constant `discount` overrides the file's, and with the constant `horizon` it stops after so many steps.
    /// A post can name a state, as in `Pr(state = wet)`.
    ///
    /// ```
    /// use pblimp::{Budget, Options, Program, Question};
    ///
    /// let text = "discount: 0.5  values: cost  states: dry wet  actions: walk drive  observations: 1
    ///             T: * identity  O: * uniform  R: walk : wet : * : * 3  R: drive : * : * : * 2";
    /// let model = Program::parse_pomdp("commute.pomdp", text)?.compile(&Question::default())?;
    ///
    /// // Walking costs 1.5 a day on average, and the days count 1, 1/2, 1/4 and so on.
    /// let cost = model.solve(&Options::default(), &Budget::default())?[0].bounds;
    /// assert!(cost.lower <= 3.0 && 3.0 <= cost.upper && cost.width() < 1e-5);
    /// assert!(model.to_program()?.text.contains("choose walk { act(0); }"));
    /// # Ok::<(), pblimp::Diagnostics>(())
    /// ```
    pub fn parse_pomdp(name: &str, text: &str) -> Result<Self, Diagnostics> {
        let sources = Sources::new(Source::new(name, text));
        let (pomdp, scaled) = cassandra::parse(&sources.program().text)
            .map_err(|error| Diagnostics::new([error], &sources))?;
        let warning = scaled.map(|(count, first)| {
            let (rows, line) = (counted(count, "rounded row"), sources.line(first));
            Diagnostic::warning(format!(
                "{name}: scaled {rows} to add up to 1, starting at line {line}"
            ))
        });
        let statements = |finite| {
            Self::parse(
                &format!("{name} (as imported)"),
                &pomdp.statements(&pomdp.discount, finite),
            )
        };
        let programs = [statements(false)?, statements(true)?];
        let mut program = programs[0].clone();
        program.imported =
            Some(Arc::new(Imported { name: name.to_owned(), pomdp, programs, warning }));
        Ok(program)
    }

    /// Like [`Self::read`], for a file in Cassandra's format, whatever its name.
    pub fn read_pomdp(path: impl AsRef<Path>) -> Result<Self, Diagnostics> {
        let path = path.as_ref();
        let mut program =
            Self::parse_pomdp(&files::name(path), &source::decode(&files::read(path)?))?;
        program.path = Some(files::anchored(path));
        Ok(program)
    }
}

impl Model {
    pub(crate) fn imported(&self) -> Option<&Imported> {
        self.program.imported.as_deref()
    }

    /// The objective that a `.pomdp` file asks for: the minimum of costs, or the maximum of rewards.
    pub fn objective(&self) -> Option<Objective> {
        self.imported().map(|it| if it.pomdp.costs { Objective::Min } else { Objective::Max })
    }

    /// The options with [that objective](Self::objective), unless they have one.
    pub(super) fn aimed(&self, options: &Options) -> Options {
        Options { objective: options.objective.or(self.objective()), ..options.clone() }
    }

    /// The program with tables that stands for a `.pomdp` file, as `pblimp import` writes it.
    pub fn to_program(&self) -> Result<Converted, Diagnostics> {
        let Some(Imported { pomdp, .. }) = self.imported() else {
            return Err(Diagnostic::error("only a .pomdp file can be imported")
                .help("this is a program already")
                .into());
        };
        let constants = &self.concrete()?.constants;
        let given =
            |name| constants.iter().find(|constant| constant.0 == name).map(|constant| &constant.1);
        let text = pomdp.program(given("discount").unwrap_or(&pomdp.discount), given(HORIZON));
        Ok(Converted { text, states: pomdp.states.count })
    }
}
