//! Lowers an `if` that tests hidden variables to samples, whose distributions depend on the test.

use super::Lowering;
use super::elements::unfailing;
use super::integer::{Integer, open_cases};
use super::visibility::Reader;
use crate::base::diagnostic::Diagnostic;
use crate::base::source::Span;
use crate::lang::core::build::sample;
use crate::lang::core::walk::{self, Reads, Visit};
use crate::lang::core::{
    Arith, Block, Comparison, Distribution, Statement, StatementKind, Value, VarId,
};
use crate::lang::syntax::ast::{self, Branch, Expr, StatementKind as Syntax};

impl Lowering<'_> {
    /// The first guard of an `if` that tests hidden variables.
    pub(super) fn hidden_test<'s>(&self, statement: &'s ast::Statement) -> Option<&'s Expr> {
        let Syntax::If { branches, .. } = &statement.kind else { return None };
        branches.iter().map(|branch| &branch.guard).find(|guard| self.names.is_hidden_test(guard))
    }

    /// Whether an `if` is lowered as a hidden one. If it tests hidden variables but does something that the controller
    /// would notice, that is reported.
    pub(super) fn is_hidden_if(&mut self, statement: &ast::Statement) -> bool {
        let Some(test) = self.hidden_test(statement).filter(|_| !self.in_hidden_if) else {
            return self.in_hidden_if;
        };
        if let Some((span, reason)) = self.first_in_view(statement) {
            let mut first = None;
            test.walk(&mut |part| {
                first = first.or(part
                    .as_place()
                    .filter(|place| self.names.is_hidden(place.0))
                    .map(|place| (place.0, part.span)))
            });
            let (name, at) = first.unwrap_or_default();
            let error = Diagnostic::error(format!("a guard cannot see the hidden variable `{name}`"))
                .at(at, "")
                .at(self.names.globals[name].origin, "this makes it hidden")
                .at(span, reason)
                .note("an `if` may test hidden variables only if all that it does is sample or assign hidden variables");
            let (test, name) = (self.report.quote(test.span), self.report.quote(at));
            let help = format!(
                "decide on the belief, as in `infer (p({test}) > 0.5)`, or reveal it first with `seen = observe {name};`"
            );
            self.report.add(error.help(help));
        }
        true
    }

    /// The first part of a statement that the controller would notice, and why.
    fn first_in_view(&self, statement: &ast::Statement) -> Option<(Span, &'static str)> {
        let mut found = None;
        crate::lang::syntax::walk::statements(std::slice::from_ref(statement), &mut |each| {
            let is_hidden =
                each.target().is_some_and(|target| self.names.is_hidden(&target.name.text));
            let mut reason = match each.kind {
                Syntax::Skip | Syntax::Sample { .. } | Syntax::If { .. } | Syntax::For { .. } => {
                    None
                }
                Syntax::Assign { .. } if is_hidden => None,
                Syntax::Assign { .. } => Some((each.span, "this assigns an observable variable")),
                _ => Some((each.span, "the controller would notice this")),
            };
            each.parts(&mut |part| {
                reason = reason
                    .or(part.mentions_belief().then_some((part.span, "this reads the belief")))
            });
            found = found.or(reason);
        });
        found
    }

    pub(super) fn hidden_if(&mut self, branches: &[Branch], otherwise: &[ast::Statement]) -> Block {
        let (depth, outer) = (self.path.len(), std::mem::replace(&mut self.in_hidden_if, true));
        let branches = branches.iter().map(|branch| {
            // A guard that reads the belief has been reported as an error already.
            let test = if branch.guard.mentions_belief() {
                Value::Natural(1)
            } else {
                self.condition(&branch.guard, Reader::World)
            };
            let body = self.under(test.clone(), |this| this.block(&branch.body));
            self.assume(&test, false);
            (test, body)
        });
        let (branches, otherwise) =
            open_cases(branches.collect(), self.block(otherwise), Value::as_truth);
        self.path.truncate(depth);
        self.in_hidden_if = outer;
        let (tests, mut bodies): (Vec<_>, Vec<_>) = branches.into_iter().unzip();
        if tests.is_empty() {
            return otherwise;
        }
        bodies.push(otherwise);
        if let Some(merged) = self.merged(&tests, &bodies) {
            return vec![merged];
        }
        let mut block = Vec::new();
        let taken: Vec<Value> = if tests.len() == 1 && !self.is_disturbed(&tests[0], &bodies) {
            vec![tests[0].clone(), tests[0].clone().negated()]
        } else {
            // The number of the branch is stored first, because the tests are evaluated once and the branches may
            // change what they read.
            let (target, last) = (self.auxiliary("branch", true), tests.len() as u64);
            let number = Value::Cases(
                tests.into_iter().zip((0..).map(Value::Natural)).collect(),
                Box::new(Value::Natural(last)),
            );
            block.push(sample(target, Distribution::certain(number), self.current));
            (0..=last)
                .map(|number| {
                    Value::compare(Comparison::Eq, Value::Var(target), Value::Natural(number))
                })
                .collect()
        };
        for (mut body, taken) in bodies.into_iter().zip(taken) {
            walk::replace(&mut body, &mut |mut statement, block| {
                if let StatementKind::Sample { target, distribution } = &mut statement.kind
                    && self.spend(taken.size(), statement.span)
                {
                    let drawn = std::mem::replace(distribution, Distribution::Kets(Vec::new()));
                    *distribution = Distribution::Cases(
                        vec![(taken.clone(), drawn)],
                        Box::new(self.unchanged(*target)),
                    );
                }
                block.push(statement);
            });
            block.extend(body);
        }
        block
    }

    /// In a hidden `if`, an end of a `for` is evaluated even where the branch is not taken, and so must not fail.
    /// Returns the end without its checks, and adds the parts that had checks to `checked`.
    pub(super) fn defer_checks(&self, end: Integer, checked: &mut Vec<Value>) -> Integer {
        if !self.in_hidden_if {
            return end;
        }
        let [plus, minus] = [end.plus, end.minus].map(|part| {
            let safe = unfailing(part.clone());
            checked.extend((safe != part).then_some(part));
            safe
        });
        Integer::new(plus, minus, end.constant)
    }

    /// Samples that change nothing, but read the `checked` values. There is one for each variable that
    /// the body of the `for` writes, so an error is raised where the branch is taken and the loop matters.
    pub(super) fn deferred_checks(&self, checked: Vec<Value>, body: &[Statement]) -> Block {
        let Some(test) = checked.into_iter().reduce(|a, b| a.apply(Arith::Max, b)) else {
            return Vec::new();
        };
        let mut written = std::collections::BTreeSet::new();
        walk::statements(body, &mut |each| {
            if let StatementKind::Sample { target, .. } = each.kind {
                written.extend(self.may_be(target).map(VarId));
            }
        });
        let samples = written.into_iter().map(|target| {
            let kept = self.unchanged(target);
            let distribution =
                Distribution::Cases(vec![(test.clone(), kept.clone())], Box::new(kept));
            sample(target, distribution, self.current)
        });
        samples.collect()
    }

    /// What a sample draws where its branch is not taken. An auxiliary variable has no value to keep.
    fn unchanged(&self, target: VarId) -> Distribution {
        let is_auxiliary =
            self.variables.get(target.index()).is_some_and(|variable| variable.auxiliary);
        Distribution::certain(if is_auxiliary { Value::Natural(0) } else { Value::Var(target) })
    }

    /// One sample for all branches, if each is empty or one sample of the same variable.
    fn merged(&self, tests: &[Value], bodies: &[Block]) -> Option<Statement> {
        let StatementKind::Sample { target, .. } = bodies.iter().flatten().next()?.kind else {
            return None;
        };
        let distributions = bodies.iter().map(|body| match &body[..] {
            [] => Some(self.unchanged(target)),
            [Statement { kind: StatementKind::Sample { target: same, distribution }, .. }]
                if *same == target =>
            {
                Some(distribution.clone())
            }
            _ => None,
        });
        let mut distributions = distributions.collect::<Option<Vec<_>>>()?;
        let last = Box::new(distributions.pop()?);
        let distribution =
            Distribution::Cases(tests.iter().cloned().zip(distributions).collect(), last);
        let only = bodies.iter().flatten().next().filter(|_| bodies.iter().flatten().count() == 1);
        Some(sample(target, distribution, only.map_or(self.current, |only| only.span)))
    }

    /// Whether the branches can change a test before their last statement reads it.
    fn is_disturbed(&self, test: &Value, bodies: &[Block]) -> bool {
        let (reads, mut statements) = (test.reads(), bodies.iter().flatten().peekable());
        let mut disturbed = false;
        while let Some(statement) = statements.next() {
            let is_last = statements.peek().is_none()
                && matches!(statement.kind, StatementKind::Sample { .. });
            walk::statements(std::slice::from_ref(statement), &mut |each| {
                if let StatementKind::Sample { target, .. } = each.kind {
                    disturbed |=
                        !is_last && reads.iter().any(|read| self.may_be(target).contains(&read.0));
                }
            });
        }
        disturbed
    }
}
