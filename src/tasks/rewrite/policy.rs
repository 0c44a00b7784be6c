//! Rewrites a program so that it follows a policy.

use super::automaton::Automaton;
use super::{add_variable, equals};
use crate::base::source::Span;
use crate::lang::controller::{Action, Controller};
use crate::lang::core::build::{assign, branch};
use crate::lang::core::{Guard, Located, Program, Statement, StatementKind, Value, walk};
use crate::lang::lower::separate_spans;

/// Writes the policy into the program. A `choose` stays open only where the policy is undecided.
pub(in crate::tasks) fn follow(program: &mut Program, policy: &Controller<Span>) {
    let policy = policy.relocated(Some);
    let automaton = Automaton::new(&policy);
    let [memory, seen, taken] = ["memory", "seen", "option"].map(|it| add_variable(program, it));
    walk::replace(program.body_mut(), &mut |Statement { kind, span, .. }, block| match kind {
        StatementKind::Observe { target, value } => {
            let seen = target.unwrap_or(seen);
            block.push(Statement::new(StatementKind::Observe { target: Some(seen), value }, span));
            block.push(assign(memory, automaton.after_observing(span, memory, seen), span));
        }
        StatementKind::Choose { options } => {
            let open = options.len() as u64;
            let option =
                automaton.table(span, memory, Value::Natural(open), |action| match action {
                    Action::Take { option, .. } => Some(Value::Natural(*option as u64)),
                    _ => None,
                });
            block.push(assign(taken, option, span));
            block.push(assign(memory, automaton.after_deciding(span, memory), span));
            let (names, bodies): (Vec<_>, Vec<_>) = options.into_iter().unzip();
            let options = names.into_iter().zip(0..);
            let options =
                options.map(|(name, at)| (name, vec![assign(taken, Value::Natural(at), span)]));
            let choose = Statement::new(StatementKind::Choose { options: options.collect() }, span);
            block.push(branch(Guard::Holds(equals(taken, open)), vec![choose], Vec::new(), span));
            let cases = (0..).map(|at| Located { item: Guard::Holds(equals(taken, at)), span });
            let cases = cases.zip(bodies).collect();
            block.push(Statement::new(StatementKind::If { cases, otherwise: Vec::new() }, span));
        }
        kind => block.push(Statement::new(kind, span)),
    });
    separate_spans(program);
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::tasks::policy::best_policy;
    use crate::tasks::solve::solve;
    use crate::testing::{assert_covered, for_seeds, modelling, skip_seed};
    use crate::{Budget, Chooser, Exact, Options};

    #[test]
    fn under_its_optimal_policy_a_program_has_its_value_whatever_else_is_chosen() {
        let (budget, mut compared) = (&Budget::default(), 0);
        let options = Options { exact: true, ..Options::default() };
        for_seeds(1000..1300, |seed| {
            let Some((mut program, objective, value)) = modelling::with_choose(seed) else {
                return skip_seed();
            };
            let found =
                best_policy(&program, &program.queries[0], objective, options.clone(), budget);
            let (policy, chooser) = found.unwrap();
            assert_eq!(chooser, Chooser::Optimal(objective));
            follow(&mut program, &policy);
            let solved = solve(program, &options, budget).unwrap();
            let values: Vec<_> = solved.answers.iter().map(|it| it.exact.clone()).collect();
            assert_eq!(values, [(); 2].map(|()| Some(Exact::Finite(value.clone()))));
            compared += 1;
        });
        assert_covered(compared, 20);
    }
}
