//! Several worlds as one program, in which a hidden variable says which of them is the actual one.
//!
//! A controller for that program is a controller for each world, so the engines can find the one that is best for a
//! weighted sum of queries about different worlds. `docs/internals/synthesis.md` has the argument.

use super::Worlds;
use crate::base::argument::{FOLLOW, POLICY};
use crate::base::diagnostic::{Diagnostic, Diagnostics};
use crate::base::source::Span;
use crate::lang::core::build::{earn, observe, sample};
use crate::lang::core::{
    Block, Distribution, Located, Program, Quantity, Query, QueryKind, RewardId, Statement,
    StatementKind, Temporal, Value, VarId, Variable, walk,
};
use crate::lang::lower::only_where;
use crate::tasks::Instance;
use crate::tasks::instance::{LeftOut, Queries};
use crate::tasks::parts::Grouping;
use crate::tasks::rewrite::equals;

/// A program for one world, and the positions of those of its queries that are about that world.
pub(in crate::tasks) struct World {
    pub program: Program,
    pub queries: Vec<usize>,
}

/// The worlds that the queries of an instance are about. Each program has all the queries.
pub(in crate::tasks) fn of_queries(instance: &Instance) -> Result<Vec<World>, Diagnostics> {
    super::refuse_open_choice(instance)?;
    if !instance.queries.has_when() {
        let program = instance.core().clone();
        return Ok(vec![World { queries: (0..program.queries.len()).collect(), program }]);
    }
    let queries = Queries { left_out: LeftOut::Any, ..instance.queries.clone() };
    let worlds = instance.parts(0, Grouping::ByWorld)?.into_iter().map(|part| {
        let instance = Instance {
            settings: part.instance.settings,
            queries: queries.clone(),
            ..instance.clone()
        };
        Ok(World { program: instance.both_worlds(0)?.alone()?, queries: part.positions })
    });
    worlds.collect()
}

fn refusal(program: &Program, cause: &str, span: Span) -> Diagnostics {
    let error =
        Diagnostic::error(format!("no controller can be sought for queries with `when`: {cause}"));
    let cure = format!(
        "save the best controller for one world with {POLICY}, and judge it in the others with {FOLLOW}"
    );
    program.report(error.at(span, "").help(cure).refusal())
}

impl Worlds {
    /// The world by itself, which it can run if nothing reads the controller's belief.
    fn alone(&self) -> Result<Program, Diagnostics> {
        let mut program = self.actual();
        let reads_belief = program.find(|kind| match kind {
            StatementKind::If { cases, .. } => {
                cases.iter().any(|(guard, _)| program.reads_hidden(&guard.item))
            }
            StatementKind::While { guard, .. } => program.reads_hidden(&guard.item),
            other => other.draws_on_belief(),
        });
        if let Some(statement) = reads_belief {
            return Err(refusal(&program, "this reads the belief", statement.span));
        }
        walk::replace(program.body_mut(), &mut |statement, block| match statement.kind {
            // The world has just stored its result. Its `observe` takes the span that policies know the controller's by.
            StatementKind::Observe { target, .. } if target != Some(self.reading) => {
                let own = block
                    .iter_mut()
                    .rev()
                    .find(|it| matches!(it.kind, StatementKind::Observe { .. }));
                let own = own.expect("the world observes first");
                let StatementKind::Observe { value, .. } = &own.kind else {
                    unreachable!("it was found as one")
                };
                *own = observe(target, value.clone(), statement.span);
            }
            _ => block.push(statement),
        });
        program.variables.iter_mut().for_each(|variable| variable.believed = false);
        Ok(program)
    }
}

/// One program that runs as each of the worlds with the same chance. Each query counts only the runs of its own
/// world, so what it adds up is smaller by that chance.
pub(in crate::tasks) fn merged(mut worlds: Vec<World>) -> Result<Program, Diagnostics> {
    if worlds.len() == 1 {
        return Ok(worlds.remove(0).program);
    }
    let mut program = worlds[0].program.clone();
    for World { program: other, .. } in &worlds[1..] {
        let layout = |it: &Program| {
            Vec::from_iter(it.variables.iter().map(|it| (it.name.clone(), it.offset)))
        };
        if layout(other) != layout(&program) {
            return Err(refusal(
                &program,
                "the worlds have different variables",
                program.body[0].span,
            ));
        }
        // Each world's own ranges are checked when a controller is evaluated.
        for (own, other) in program.variables.iter_mut().zip(&other.variables) {
            own.range.take_if(|range| other.range.as_ref().is_none_or(|it| it.item != range.item));
        }
    }
    let world = VarId(program.variables.len() as u32);
    program.variables.push(Variable::auxiliary("#world".to_owned(), true));
    let mut merge = Merge { first: &worlds[0].program, world, copies: Vec::new() };
    for (index, World { program: own, queries }) in worlds.iter().enumerate() {
        for &at in queries {
            let query = merge.query(&own.queries[at], index, &mut program);
            program.queries[at] = query.map_err(|error| error.report(own))?;
        }
    }
    let blocks: Vec<_> = worlds.iter().map(|it| &it.program.body[..]).collect();
    let mut body = merge.block(&blocks).map_err(|error| error.report(&program))?;
    let any = Distribution::Uniform(Value::Natural(0), Value::Natural(worlds.len() as u64 - 1));
    body.insert(0, sample(world, any, Span::default()));
    Ok(Program { body: body.into(), setup: program.setup + 1, ..program })
}

/// Why the worlds cannot be merged.
struct Obstacle {
    cause: &'static str,
    span: Span,
}

impl Obstacle {
    fn report(self, program: &Program) -> Diagnostics {
        refusal(program, self.cause, self.span)
    }
}

struct Merge<'a> {
    /// The program of the first world. The controller's statements are the same in all.
    first: &'a Program,
    /// The hidden variable that holds the number of the actual world.
    world: VarId,
    copies: Vec<RewardCopy>,
}

/// A new reward, which earns what one of the program does in one world.
struct RewardCopy {
    of: RewardId,
    world: usize,
    copy: RewardId,
}

impl Merge<'_> {
    fn is_world(&self, index: usize) -> Value {
        equals(self.world, index as u64)
    }

    /// The amount in the runs of one world, and 0 in the others.
    fn only_in(&self, world: usize, amount: &Located<Quantity>) -> Result<Quantity, Obstacle> {
        match self.first.is_linear(&amount.item) {
            true => Ok(only_where(amount.item.clone(), &self.is_world(world))),
            false => Err(Obstacle { cause: "this is not linear in the belief", span: amount.span }),
        }
    }

    fn query(
        &mut self,
        query: &Query,
        world: usize,
        program: &mut Program,
    ) -> Result<Query, Obstacle> {
        let mut query = query.clone();
        match &mut query.kind {
            QueryKind::Post(post) => post.item = self.only_in(world, post)?,
            QueryKind::Temporal(Located { item: Temporal::Chance(until), .. }) => {
                until.goal = Value::all(vec![self.is_world(world), until.goal.clone()]);
            }
            QueryKind::Evidence(span) => {
                return Err(Obstacle { cause: "this is not an expected value", span: *span });
            }
            QueryKind::Reward(reward)
            | QueryKind::Temporal(Located {
                item: Temporal::RewardUntil { reward, .. } | Temporal::Average(reward),
                ..
            }) => {
                let copy = program.add_reward("in one world");
                self.copies.push(RewardCopy { of: std::mem::replace(reward, copy), world, copy });
            }
        }
        Ok(query)
    }

    /// One block from its version in each world.
    fn block(&self, versions: &[&[Statement]]) -> Result<Block, Obstacle> {
        let mut merged = Block::new();
        for at in 0..versions.iter().map(|block| block.len()).max().unwrap_or(0) {
            let each: Vec<_> = versions.iter().filter_map(|block| block.get(at)).collect();
            let (mut statement, span) = (each[0].clone(), each[0].span);
            let is_alike = |other: &&Statement| {
                other.span == span && have_one_form(&other.kind, &statement.kind)
            };
            if each.len() < versions.len() || !each.iter().all(is_alike) {
                return Err(Obstacle {
                    cause: "the worlds differ here in more than chances and amounts",
                    span,
                });
            }
            self.statement(&mut statement, &each, &mut merged)?;
            merged.push(statement);
        }
        Ok(merged)
    }

    /// Makes the first world's statement depend on the world. The copies of a reward are added to `before`.
    fn statement(
        &self,
        statement: &mut Statement,
        versions: &[&Statement],
        before: &mut Block,
    ) -> Result<(), Obstacle> {
        for (world, version) in versions.iter().enumerate() {
            let is_world = self.is_world(world);
            match (&mut statement.kind, &version.kind) {
                (StatementKind::Reward { .. }, StatementKind::Reward { reward, amount }) => {
                    for own in self.copies.iter().filter(|it| (it.of, it.world) == (*reward, world))
                    {
                        before.push(earn(own.copy, self.only_in(world, amount)?, amount.span));
                    }
                }
                (
                    StatementKind::Sample { distribution, .. },
                    StatementKind::Sample { distribution: own, .. },
                ) if distribution != own => {
                    *distribution = Distribution::Cases(
                        vec![(is_world, own.clone())],
                        Box::new(distribution.clone()),
                    );
                }
                (
                    StatementKind::Observe { value, .. },
                    StatementKind::Observe { value: own, .. },
                ) if value != own => {
                    *value = Value::Cases(vec![(is_world, own.clone())], Box::new(value.clone()));
                }
                _ => {}
            }
        }
        let inner: Vec<_> = versions.iter().map(|version| blocks(&version.kind)).collect();
        let merged = (0..inner[0].len())
            .map(|at| self.block(&Vec::from_iter(inner.iter().map(|it| it[at]))));
        let mut merged = merged.collect::<Result<Vec<_>, _>>()?.into_iter();
        statement
            .kind
            .each_block_mut(|block| *block = merged.next().expect("there is one for each block"));
        Ok(())
    }
}

/// The blocks directly within a statement, in the order of [`StatementKind::each_block_mut`].
fn blocks(kind: &StatementKind) -> Vec<&[Statement]> {
    match kind {
        StatementKind::If { cases, otherwise } => {
            cases.iter().map(|it| &it.1[..]).chain([&otherwise[..]]).collect()
        }
        StatementKind::While { body, .. } => vec![body],
        StatementKind::Choose { options } => options.iter().map(|it| &it.1[..]).collect(),
        _ => Vec::new(),
    }
}

/// Whether two statements are of one kind, write the same variable, and discount alike.
fn have_one_form(a: &StatementKind, b: &StatementKind) -> bool {
    if let (StatementKind::Discount(a), StatementKind::Discount(b)) = (a, b) {
        return a == b;
    }
    std::mem::discriminant(a) == std::mem::discriminant(b)
        && a.target() == b.target()
        && blocks(a).len() == blocks(b).len()
}
