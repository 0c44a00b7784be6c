//! Spells out `condition` and `discount` in the paper's statements.

use std::sync::Arc;

use super::{Flow, Instruction, Location};
use crate::lang::core::build::{branch, diverge, earn, observe, sample};
use crate::lang::core::{
    Block, Distribution, Guard, Program, Quantity, StatementKind, Value, VarId, Variable, walk,
};

/// The coin of every `discount` whose factor is constant. Its name starts as [`Program::is_coin`] expects.
const COIN: &str = "discount^coin";

impl Flow {
    /// The factor of the `discount` that starts at a location.
    pub fn discount(&self, at: Location) -> Option<&Quantity> {
        match &self[at].instruction {
            Instruction::Sample {
                target, distribution: Distribution::Bernoulli(factor), ..
            } => (self.program.variable(*target).name == COIN).then_some(factor),
            _ => None,
        }
    }

    /// Whether a location observes the coin of a `discount`.
    pub fn observes_coin(&self, at: Location) -> bool {
        matches!(&self[at].instruction, Instruction::Observe { value, .. } if self.program.is_coin(value))
    }
}

/// Replaces each `condition` and `discount` by an observation, after which the run diverges if the result is 0.
/// Returns the original body, or `None` if nothing was replaced.
pub(super) fn spell_out(program: &mut Program) -> Option<Arc<Block>> {
    program
        .find(|kind| matches!(kind, StatementKind::Condition(_) | StatementKind::Discount(_)))?;
    let written = program.body.clone();
    let [coin, seen] = [(COIN, true), ("goes^on", false)].map(|(name, hidden)| {
        program.variables.push(Variable::auxiliary(name.to_owned(), hidden));
        VarId(program.variables.len() as u32 - 1)
    });
    let discarded = program.discarded;
    walk::replace(program.body_mut(), &mut |statement, block| {
        let span = statement.span;
        let (value, count) = match statement.kind {
            StatementKind::Condition(value) => {
                (value, discarded.map(|reward| earn(reward, Quantity::whole(1), span)))
            }
            StatementKind::Discount(factor) => {
                block.push(sample(coin, Distribution::Bernoulli(factor), span));
                (Value::Var(coin), None)
            }
            _ => return block.push(statement),
        };
        let failure = count.into_iter().chain([diverge(span)]).collect();
        block.push(observe(Some(seen), value, span));
        block.push(branch(Guard::Holds(Value::Var(seen)), Vec::new(), failure, span));
    });
    Some(written)
}
