//! A `sample`, an `observe`, or the two fused: a sensor's reading then never enters a belief.

use crate::check::tree::{Distribution, Value, VarId};
use crate::check::walk::Reads;
use crate::flow::{Flow, Instruction, Location};
use crate::source::Span;

#[derive(Debug)]
pub(super) struct Step<'f> {
    pub sample: Option<(VarId, &'f Distribution, Span)>,
    pub observe: Option<(Option<VarId>, &'f Value, Span)>,
    /// The variables whose values before the step matter, sorted.
    pub reads: Vec<VarId>,
    /// Sorted.
    pub dead: Vec<VarId>,
    /// The location of its last statement, and of the one after it.
    pub last: Location,
    pub next: Location,
}

impl<'f> Step<'f> {
    pub fn at(flow: &'f Flow, location: Location) -> Option<Self> {
        let span = flow[location].span;
        match &flow[location].instruction {
            Instruction::Observe { target, value, next } => Some(Self {
                sample: None,
                observe: Some((*target, value, span)),
                reads: value.reads(),
                dead: next.dead.clone(),
                last: location,
                next: next.to,
            }),
            Instruction::Sample { target, distribution, next } => {
                let alone = Self {
                    sample: None,
                    observe: None,
                    reads: Vec::new(),
                    dead: Vec::new(),
                    last: location,
                    next: next.to,
                };
                let observes = matches!(flow[next.to].instruction, Instruction::Observe { .. });
                let fused = observes.then(|| Self::at(flow, next.to)).flatten();
                let mut step =
                    fused.filter(|observe| observe.reads.contains(target)).unwrap_or(alone);
                step.sample = Some((*target, distribution, span));
                step.reads.retain(|read| read != target);
                for (list, more) in
                    [(&mut step.reads, &distribution.reads()), (&mut step.dead, &next.dead)]
                {
                    list.extend(more);
                    list.sort_unstable();
                    list.dedup();
                }
                Some(step)
            }
            _ => None,
        }
    }
}
