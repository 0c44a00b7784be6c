//! The core program as the simulation runs it: a list of instructions with jumps. Numbers are intervals of doubles, and each statement
//! and `Ex` that reads the belief has an index, under which its kernels are cached.

use std::cmp::Ordering;
use std::hint::select_unpredictable;

use hashbrown::HashMap;

use super::dense::Plan;
use super::lookup::Selector;
use super::term::Term;
use crate::base::number::{Bounds, Rational};
use crate::base::source::Span;
use crate::lang::core::walk::Reads;
use crate::lang::core::{
    Arith, Comparison, Distribution, Guard, Located, Program, Quantity, Query, Statement, Table,
    Value, VarId,
};

/// How the code keeps its belief.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Mode {
    /// Sparsely and about all variables, with no statements fused, and with each counted as a step.
    Traced,
    Sparse,
    Dense,
    /// Densely, and about all that is observed, since there is no true state.
    Online,
}

pub(super) struct Code<'p> {
    pub program: &'p Program,
    pub queries: &'p [Query],
    /// A run terminates when it goes past the last.
    pub instructions: Vec<Instruction<'p>>,
    /// How deeply loops are nested.
    pub depth: usize,
    /// One for each query; `None` for a reward.
    pub posts: Vec<Option<Post<'p>>>,
    /// The operand of each `Ex`.
    pub expectations: Vec<Operand<'p>>,
    /// The index into `expectations` by the address of the operand.
    pub addresses: HashMap<usize, usize>,
    pub updates: Vec<Update<'p>>,
    /// The items of each table and `argmax`. Expressions that read the same table share one list.
    pub lists: Vec<Vec<Formula<'p>>>,
    /// For each variable, the position of the last statement whose kernel or `Ex` reads it, or 0 if
    /// there is none. After that position, a hidden variable can be summed out of the belief.
    pub last_read: Vec<usize>,
    /// The number of [`Source`]s.
    pub sources: usize,
    /// The layout of the belief, if it is dense. All variables are then certain in the sparse one, with their true values.
    pub plan: Option<Plan<'p>>,
}

/// A `sample` as it acts on the true state.
pub(super) struct Source<'p> {
    /// The index under which its outcomes are cached.
    pub number: usize,
    pub target: VarId,
    pub distribution: &'p Distribution,
    pub reads: Vec<VarId>,
    pub selector: Selector,
    /// The value, if the `sample` is an assignment.
    pub assigned: Option<&'p Value>,
}

impl Reads for Source<'_> {
    fn each_read(&self, visit: &mut dyn FnMut(VarId)) {
        self.reads.iter().copied().for_each(visit);
    }
}

pub(super) struct Post<'p> {
    pub post: Amount<'p>,
    /// The chance of `b`, if the post is `Pr(a | b)` or `Ex(e | b)`.
    pub given: Option<Amount<'p>>,
}

/// The value inside an `Ex`.
pub(super) struct Operand<'p> {
    pub value: &'p Value,
    /// Whether the `Ex` stands for the value in the true state.
    pub in_true_state: bool,
    pub reads: Vec<VarId>,
}

/// An update of the belief: a `sample`, an `observe`, or a `sample` fused with a following `observe` of
/// its target.
pub(super) struct Update<'p> {
    pub sample: Option<(VarId, &'p Distribution)>,
    pub observed: Option<&'p Value>,
    /// Whether the observed value is the coin to which a variable `discount` is lowered.
    pub observes_coin: bool,
    pub reads: Vec<VarId>,
    /// The position of the statement, in source order.
    pub position: usize,
}

impl Reads for Update<'_> {
    fn each_read(&self, visit: &mut dyn FnMut(VarId)) {
        self.reads.iter().copied().for_each(visit);
    }
}

pub(super) struct Instruction<'p> {
    pub statement: &'p Statement,
    /// What it costs towards the limit on steps. A statement's step is paid by its first instruction.
    pub steps: u64,
    pub operation: Operation<'p>,
}

/// What an instruction does. Its numbers are indices into the lists of [`Code`]. `repr(u8)` gives
/// it a separate tag, which is faster to dispatch on than one that is packed into a field.
#[repr(u8)]
pub(super) enum Operation<'p> {
    Skip,
    Tick {
        in_while: bool,
    },
    Diverge,
    Assign(VarId, Term<'p>),
    /// Assigns the one of the `values` that is at the position of an `argmax`.
    Pick {
        target: VarId,
        values: Vec<u64>,
        argmax: ArgMax<'p>,
    },
    /// A `sample` of the true state, which may complete a step of the dense belief.
    Draw {
        source: Source<'p>,
        step: Option<usize>,
    },
    /// An `observe` of the true state, which may complete a step of the dense belief.
    See {
        value: Term<'p>,
        target: Option<VarId>,
        step: Option<usize>,
        is_coin: bool,
    },
    /// A `condition` that completes this step of the dense belief, and does not weight the run.
    Impose(usize),
    /// A `sample` of the sparse belief and its true state.
    Sample(usize),
    Observe {
        update: usize,
        target: Option<VarId>,
        /// The place of the `sample` that is fused with this `observe`, if one is.
        sample: Option<Span>,
    },
    Condition {
        observation: usize,
        chance: usize,
        /// Whether it only tells the controller what the actual world has shown, and so does not weight the run.
        /// See `Program::reading`.
        tells: bool,
    },
    Discount(f64),
    Jump(usize),
    /// Jumps if the truth of a guard, or of this part of it, is `when`.
    Branch {
        guard: &'p Located<Guard>,
        test: Test<'p>,
        when: bool,
        to: usize,
    },
    /// Starts a loop, which lies within `depth` others.
    Enter {
        depth: usize,
        bound: Option<&'p Value>,
    },
    /// Ends a round of a loop, and jumps back to its guard. That costs `steps`, unless the round has changed nothing.
    Repeat {
        depth: usize,
        steps: u64,
        to: usize,
    },
    /// Jumps to the start of an option.
    Choose(Vec<(&'p str, usize)>),
    Reward(usize, Amount<'p>),
}

/// The position of the first greatest of some items.
pub(super) struct ArgMax<'p> {
    pub items: Vec<&'p Quantity>,
    /// The index of the compiled items in [`Code::lists`].
    pub list: usize,
}

/// A post or a reward in its compiled form, with the source for errors and for exact evaluation.
pub(super) struct Amount<'p> {
    pub source: &'p Located<Quantity>,
    pub formula: Formula<'p>,
}

/// A compiled [`Quantity`].
#[repr(u8)]
pub(super) enum Formula<'p> {
    Number(Bounds, &'p Rational),
    Var(VarId),
    Ex(usize),
    /// An `Ex` of the dense belief.
    Dense(usize),
    /// An `Ex` that is read in the true state.
    True(&'p Value),
    /// An `Ex` of a post that reads several groups of the dense belief.
    Joint(usize),
    Indicator(Box<Test<'p>>),
    Chain(Box<Self>, Vec<(Arith, Self)>),
    Cases(Vec<(Test<'p>, Self)>, Box<Self>),
    Item(&'p Table<Quantity>, usize, Term<'p>),
    Pow(Box<Self>, &'p Value),
    ArgMax(ArgMax<'p>),
}

/// A compiled [`Guard`].
#[repr(u8)]
pub(super) enum Test<'p> {
    Holds(Term<'p>),
    /// If the intervals of the two formulas do not decide the comparison, the source guard is evaluated
    /// exactly.
    Compare(Relation, Formula<'p>, Formula<'p>, &'p Guard),
    Not(Box<Self>),
    All(Vec<Self>),
    Any(Vec<Self>),
}

/// A [`Comparison`] as a table: whether it holds if its left side is less, equal or greater.
#[derive(Clone, Copy)]
pub(super) struct Relation([bool; 3]);

impl Relation {
    pub fn new(op: Comparison) -> Self {
        Self([Ordering::Less, Ordering::Equal, Ordering::Greater].map(|it| op.holds(it)))
    }

    pub fn holds(self, order: Ordering) -> bool {
        self.0[(order as i8 + 1) as usize]
    }

    /// Whether it holds, if the bounds of its sides are apart. The answer takes no branch.
    #[inline(always)]
    pub fn between(self, left: Bounds, right: Bounds) -> Option<bool> {
        let (is_less, is_greater) = (left.upper < right.lower, left.lower > right.upper);
        (is_less != is_greater).then_some(select_unpredictable(is_less, self.0[0], self.0[2]))
    }
}

pub(super) fn address<T>(part: &T) -> usize {
    std::ptr::from_ref(part).addr()
}

impl Code<'_> {
    /// The index of the `Ex` with this operand, which must be a reference into the compiled program or
    /// its queries.
    pub fn expectation(&self, operand: &Value) -> usize {
        self.addresses[&address(operand)]
    }
}
