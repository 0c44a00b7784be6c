//! A `.pomdp` file as the commands see it.

use std::fmt;

use num_traits::One;

use super::{HORIZON, Pomdp, TOTAL};
use crate::base::argument::CONST;
use crate::base::diagnostic::{Diagnostic, Diagnostics};
use crate::base::source::{Source, Sources};
use crate::base::text::counted;
use crate::lang::check::Request;
use crate::lang::fingerprint::{Earlier, Fingerprint};
use crate::lang::{FrontEnd, Pblimp, Translation, core};

/// A `.pomdp` file that has been read.
#[derive(Debug)]
pub(crate) struct PomdpFile {
    pub name: String,
    pub pomdp: Pomdp,
    /// The statements that never end, and those that end at the horizon.
    programs: [Pblimp; 2],
    warning: Option<Diagnostic>,
}

impl PomdpFile {
    /// Parses `text`. Errors call it `name`.
    pub fn parse(name: &str, text: &str) -> Result<Self, Diagnostics> {
        let sources = Sources::new(Source::new(name, text));
        let (pomdp, scaled) = super::parse(&sources.program().text)
            .map_err(|error| Diagnostics::new([error], &sources))?;
        let warning = scaled.map(|(count, first)| {
            let (rows, line) = (counted(count, "rounded row"), sources.line(first));
            Diagnostic::warning(format!(
                "{name}: scaled {rows} to add up to 1, starting at line {line}"
            ))
        });
        let statements = |finite| {
            Pblimp::parse(
                &format!("{name} (as imported)"),
                &pomdp.statements(&pomdp.discount, finite),
            )
        };
        let programs = [statements(false)?, statements(true)?];
        Ok(Self { name: name.to_owned(), pomdp, programs, warning })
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

impl FrontEnd for PomdpFile {
    fn language(&self) -> &'static str {
        "pomdp"
    }

    fn lower(&self, asked: &Request) -> Result<core::Program, Diagnostics> {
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

    fn fingerprint(&self, request: &Request, _: &core::Program, _: Earlier<'_>) -> Fingerprint {
        super::fingerprint::of_pomdp(&self.pomdp, request)
    }

    fn minimises(&self) -> Option<bool> {
        Some(self.pomdp.costs)
    }

    fn alternates(&self) -> bool {
        true
    }

    fn translate(&self, program: &core::Program) -> Option<Translation> {
        let given = |wanted| {
            program.constants.iter().find_map(|(name, value)| (name == wanted).then_some(value))
        };
        let discount = given("discount").unwrap_or(&self.pomdp.discount);
        let text = self.pomdp.program(discount, given(HORIZON));
        Some(Translation { text, states: self.pomdp.states.count })
    }
}

impl fmt::Display for PomdpFile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.pomdp.program(&self.pomdp.discount, None))
    }
}
