//! Finds the locations that depend on the belief in a way that is not linear.

use super::{Flow, Instruction, Location};
pub(crate) use crate::lang::core::Dependence;
use crate::lang::core::Quantity;
use crate::lang::core::walk::Reads;

impl Flow {
    pub fn dependence(&self, quantity: &Quantity) -> Dependence {
        self.program.dependence(quantity)
    }

    pub fn is_linear(&self, quantity: &Quantity) -> bool {
        self.program.is_linear(quantity)
    }

    pub fn reads_hidden(&self, part: &dyn Reads) -> bool {
        self.program.reads_hidden(part)
    }

    /// Whether a location has a guard on the belief, or a post or reward that is not linear in it.
    pub fn needs_belief(&self, location: Location) -> bool {
        match &self[location].instruction {
            Instruction::Exit => !self.posts().all(|(_, post)| self.is_linear(&post.item)),
            Instruction::Branch { guard, .. } => self.reads_hidden(guard),
            Instruction::Reward { amount, .. } => !self.is_linear(amount),
            _ => false,
        }
    }

    /// Whether some guard reads the belief, so that a controller needs a memory to run the program.
    pub fn has_belief_guard(&self) -> bool {
        let is_guard = |at| matches!(self[at].instruction, Instruction::Branch { .. });
        self.locations().any(|at| is_guard(at) && self.needs_belief(at))
    }
}
