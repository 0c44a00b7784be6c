//! Spells out `condition` and `discount` in the paper's statements.

use std::sync::Arc;

use super::{Flow, Instruction, Location};
use crate::lang::core::{
    Block, Distribution, Guard, Located, Program, Quantity, Statement, StatementKind, Value, VarId,
    Variable, walk,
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

/// Replaces both by an observation that diverges where it fails. Returns the body as it was, if it had any.
pub(super) fn spell_out(program: &mut Program) -> Option<Arc<Block>> {
    program
        .find(|kind| matches!(kind, StatementKind::Condition(_) | StatementKind::Discount(_)))?;
    let written = program.body.clone();
    let [coin, seen] = [(COIN, true), ("goes^on", false)].map(|(name, hidden)| {
        program.variables.push(Variable::auxiliary(name.to_owned(), hidden));
        VarId(program.variables.len() as u32 - 1)
    });
    let discarded = program.discarded;
    walk::replace(program.body_mut(), &mut |Statement { kind, span }, block| {
        let at = |kind| Statement { kind, span };
        let mut failure = vec![at(StatementKind::Diverge)];
        let value = match kind {
            StatementKind::Condition(value) => {
                let amount = Located { item: Quantity::whole(1), span };
                let count = discarded.map(|reward| at(StatementKind::Reward { reward, amount }));
                failure.splice(..0, count);
                value
            }
            StatementKind::Discount(factor) => {
                let distribution = Distribution::Bernoulli(factor);
                block.push(at(StatementKind::Sample { target: coin, distribution }));
                Value::Var(coin)
            }
            kind => return block.push(at(kind)),
        };
        block.push(at(StatementKind::Observe { target: Some(seen), value }));
        let holds = Located { item: Guard::Holds(Value::Var(seen)), span };
        block.push(at(StatementKind::If { cases: vec![(holds, Vec::new())], otherwise: failure }));
    });
    Some(written)
}
