//! What is asked of a program.

use super::Constants;
use super::tune::problem::Problem;
use crate::base::number::Rational;
use crate::import::table::Table;
use crate::lang::check::{Actual, Request};

/// An actual value is kept as the value of a constant whose name starts with this.
pub(super) const ACTUAL_PREFIX: &str = "actual ";

/// Values for constants, and queries. Without a query it asks for the chance to terminate.
#[derive(Clone, Debug, Default)]
pub struct Question {
    /// Everything but the swept constants and the tables.
    pub(super) request: Request,
    pub(super) sweeps: Vec<(String, Vec<Rational>)>,
    pub(super) tables: Vec<(String, Table)>,
    pub(super) distributions: Vec<String>,
    pub(super) explained_runs: usize,
    pub(super) problem: Problem,
    /// Whether it leaves out some of the user's queries, which may be the ones that read an actual value.
    pub(super) is_partial: bool,
}

impl Question {
    /// Gives a constant its value, in place of any that the program gives it.
    #[must_use]
    pub fn constant(mut self, name: &str, value: Rational) -> Self {
        self.unset(name);
        self.request.constants.push((name.to_owned(), value));
        self
    }

    /// Gives a constant a table as its value.
    #[must_use]
    pub fn table(mut self, name: &str, table: Table) -> Self {
        self.unset(name);
        self.tables.push((name.to_owned(), table));
        self
    }

    /// Asks for an answer at each of these values of a constant. With several swept constants,
    /// every combination is a point of the sweep, and the last constant changes fastest.
    /// Here and in [`Self::table`], `actual NAME` names the [actual](Self::actual) value of a constant.
    #[must_use]
    pub fn sweep(mut self, name: &str, values: impl IntoIterator<Item = Rational>) -> Self {
        self.unset(name);
        self.sweeps.push((name.to_owned(), values.into_iter().collect()));
        self
    }

    /// Asks for the expected value of a quantity at termination, such as `Pr(sick)`.
    #[must_use]
    pub fn post(mut self, text: &str) -> Self {
        self.request.posts.push(text.to_owned());
        self
    }

    /// Asks for the expected sum of a reward.
    #[must_use]
    pub fn reward(mut self, name: &str) -> Self {
        self.request.rewards.push(name.to_owned());
        self
    }

    /// Gives a constant another value in the world than the one that the controller believes. The
    /// queries of [`mc`](crate::Model::mc), [`simulate`](crate::Model::simulate) and
    /// [`tune`](crate::Model::tune) are then about that world.
    #[must_use]
    pub fn actual(self, name: &str, value: Rational) -> Self {
        self.constant(&format!("{ACTUAL_PREFIX}{name}"), value)
    }

    /// Asks [`mc`](crate::Model::mc) for the chance of each result of a value at termination, such as `x + y`.
    ///
    /// ```
    /// use pblimp::{Budget, Options, Program, Question};
    ///
    /// let program = Program::parse("coins", "heads = sample(binomial(2, 0.5)); seen = observe heads;")?;
    /// let model = program.compile(&Question::default().post("seen").distribution("heads").explain(1))?;
    /// let point = model.mc(&Options::default(), &Budget::default())?.points.remove(0);
    ///
    /// let chance = &point.distributions[0].values[2];
    /// assert_eq!((&chance.value[..], chance.bounds.lower), ("2", 0.25));
    /// assert_eq!(point.explanations[0].runs[0].adds.to_string(), "1/2");
    /// # Ok::<(), pblimp::Diagnostics>(())
    /// ```
    #[must_use]
    pub fn distribution(mut self, value: &str) -> Self {
        self.distributions.push(value.to_owned());
        self
    }

    /// Asks [`mc`](crate::Model::mc) for so many of the runs that add most to each query.
    #[must_use]
    pub fn explain(mut self, runs: usize) -> Self {
        self.explained_runs = runs;
        self
    }

    /// Lets constants without a value stay free. Only [`wp`](crate::Model::wp) and
    /// [`verify`](crate::Model::verify) can work with those.
    #[must_use]
    pub fn symbolic(mut self) -> Self {
        self.request.symbolic = true;
        self
    }

    /// Sets the claim of [`verify`](crate::Model::verify): the query's value is at most this quantity.
    #[must_use]
    pub fn bound(mut self, text: &str) -> Self {
        self.request.bound = Some(text.to_owned());
        self
    }

    /// Restricts the claim to the free constants that meet a condition, such as `q <= 1`.
    #[must_use]
    pub fn assume(mut self, text: &str) -> Self {
        self.request.assumptions.push(text.to_owned());
        self
    }

    /// Takes a constant's value away, and tells whether it had one.
    pub(super) fn unset(&mut self, name: &str) -> bool {
        let removed = self.request.constants.extract_if(.., |it| it.0 == name).count()
            + self.sweeps.extract_if(.., |it| it.0 == name).count()
            + self.tables.extract_if(.., |it| it.0 == name).count()
            + self.problem.ranges.extract_if(.., |it| it.0 == name).count();
        removed > 0
    }

    pub(super) fn has_no_query(&self) -> bool {
        self.request.posts.is_empty() && self.request.rewards.is_empty()
    }

    /// The same constants, with nothing asked.
    pub(super) fn without_queries(&self) -> Self {
        let request = Request { constants: self.request.constants.clone(), ..Request::default() };
        Self {
            request,
            sweeps: self.sweeps.clone(),
            tables: self.tables.clone(),
            ..Self::default()
        }
    }

    /// The question for these posts at one point of the sweep.
    pub(super) fn with_posts_at(&self, point: usize, posts: Vec<String>) -> Self {
        let request = Request { constants: self.constants_at(point), posts, ..Request::default() };
        Self { request, tables: self.tables.clone(), is_partial: true, ..Self::default() }
    }

    /// The swept constants, without the actual values.
    pub(super) fn swept_names(&self) -> impl Iterator<Item = &str> {
        self.sweeps.iter().map(|sweep| &sweep.0[..]).filter(|name| !name.starts_with(ACTUAL_PREFIX))
    }

    /// The constants that have actual values.
    pub(super) fn actual_names(&self) -> impl Iterator<Item = &str> {
        let names =
            self.request.constants.iter().map(|it| &it.0).chain(self.sweeps.iter().map(|it| &it.0));
        names
            .chain(self.tables.iter().map(|it| &it.0))
            .filter_map(|name| name.strip_prefix(ACTUAL_PREFIX))
    }

    /// The numbers that the controller believes at a point.
    pub(super) fn believed_at(&self, point: usize) -> Constants {
        self.constants_at(point).into_iter().filter(|it| !it.0.starts_with(ACTUAL_PREFIX)).collect()
    }

    /// The actual numbers at a point.
    pub(super) fn actual_at(&self, point: usize) -> Constants {
        let all = self.constants_at(point).into_iter();
        all.filter_map(|(name, value)| Some((name.strip_prefix(ACTUAL_PREFIX)?.to_owned(), value)))
            .collect()
    }

    /// The number of points of the sweep, which is 1 if nothing is swept.
    pub(super) fn points(&self) -> usize {
        self.sweeps.iter().fold(1, |count, sweep| sweep.1.len().saturating_mul(count))
    }

    /// The values of the swept constants at a point.
    pub(super) fn swept(&self, point: usize) -> Constants {
        let mut stride = self.points();
        let values = self.sweeps.iter().map(|(name, values)| {
            stride /= values.len();
            (name.clone(), values[point / stride % values.len()].clone())
        });
        values.collect()
    }

    /// All constants that the question sets at a point.
    pub(super) fn constants_at(&self, point: usize) -> Constants {
        [self.request.constants.clone(), self.swept(point)].concat()
    }

    /// The request for the program as the controller believes it.
    pub(super) fn request_at(&self, point: usize) -> Request {
        let tables = self.tables.iter().map(|(name, table)| (name.clone(), table.data.clone()));
        let tables = tables.filter(|it| !it.0.starts_with(ACTUAL_PREFIX));
        Request {
            constants: self.believed_at(point),
            tables: tables.collect(),
            ..self.request.clone()
        }
    }

    /// The request for the controller together with the world, if that differs from what it believes.
    pub(super) fn actual_request_at(&self, point: usize) -> Option<Request> {
        self.actual_names().next()?;
        let tables = self.tables.iter().filter_map(|(name, table)| {
            Some((name.strip_prefix(ACTUAL_PREFIX)?.to_owned(), table.data.clone()))
        });
        let values = Request {
            constants: self.actual_at(point),
            tables: tables.collect(),
            ..Request::default()
        };
        let actual = Actual { values, must_be_read: !self.is_partial };
        Some(Request { actual: Some(Box::new(actual)), ..self.request_at(point) })
    }
}
