//! Hash-consed terms: equal terms are stored once, so they are compared by their ids.
//!
//! A *linear* term is a decision diagram with polynomial leaves. It denotes a function E of the
//! variables, and as a predicate it stands for Ex(E). All other predicates are [`Form`]s whose
//! innermost operands are linear terms. In every term, tests of observable variables come first, above
//! forms and above tests of hidden variables.
//!
//! A predicate F is stored in its homogeneous form |μ| · F(μ / |μ|), a function of a belief μ whose
//! mass |μ| need not be 1. In that form, the factor Pr(x = c) in the rule for `observe` cancels against
//! the division that conditions on x = c. So every statement only has to rewrite the linear terms.

use std::sync::Arc;

use dashu_int::IBig;
use dashu_ratio::RBig;
use hashbrown::{DefaultHashBuilder, HashMap};
use indexmap::IndexMap;
use smallvec::SmallVec;

use super::poly::Poly;
use super::signs::Signs;
use crate::base::budget::Budget;
use crate::base::caps;
use crate::base::diagnostic::Diagnostic;
use crate::base::stop::Stop;
use crate::lang::core::{FreeId, Program, VarId};

/// The id of a [`Node`] in a [`Store`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Term(u32);

impl Term {
    /// The number 0, which is also the condition that never holds.
    pub const ZERO: Self = Self(0);
    /// The number 1, which is also the condition that always holds.
    pub const ONE: Self = Self(1);

    pub fn truth(holds: bool) -> Self {
        if holds { Self::ONE } else { Self::ZERO }
    }
}

pub(crate) type Terms = SmallVec<[Term; 4]>;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Node {
    /// A factor in the monomials of polynomials. An atom by itself is not a valid operand or predicate.
    Atom(Atom),
    Poly(Poly),
    Switch(Switch),
    Form(Form, Terms),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Atom {
    Var(VarId),
    Free(FreeId),
    /// An operation on polynomials whose result is not a polynomial, such as a quotient.
    Call(Op, Terms),
}

/// An inner node of a decision diagram. Case i applies where the subject is above cut i − 1 and at most
/// cut i, so there is one more case than there are cuts.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Switch {
    /// The polynomial that is tested. Its coefficients are coprime integers, and its values are
    /// integers.
    pub subject: Term,
    pub cuts: Vec<IBig>,
    pub cases: Vec<Term>,
}

/// An operation on the values that terms have in one state.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Op {
    Add,
    Mul,
    /// If-then-else: the second operand where the first is 1, and the third where it is 0.
    Select,
    /// `/` on natural numbers. A negative operand counts as 0.
    Quotient,
    /// `%` on natural numbers. A negative operand counts as 0.
    Modulo,
    /// 1 / x, and 0 for 0.
    Inverse,
    Floor,
    /// A rational number to a natural power. A negative exponent counts as 0.
    Power,
    /// 1 if the operand is above 0, else 0.
    Positive,
}

/// An operation on the values that predicates have on one belief.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Form {
    Sum,
    /// If-then-else. The operands are a condition and two predicates.
    If,
    Min,
    Max,
    /// a · b / c, and 0 if c is 0.
    Ratio,
    Rem,
    /// The condition that a predicate is above 0.
    Positive,
    /// The condition that a predicate is 0.
    Zero,
    Not,
    And,
}

/// Properties of a term, derived from those of its parts when it is stored.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Facts {
    /// Bit i is set if a variable whose index is i modulo 128 occurs.
    pub reads: u128,
    /// Whether a hidden variable occurs.
    pub hidden: bool,
    /// Whether the term contains no [`Form`].
    pub linear: bool,
    /// Whether all atoms of the term are natural numbers. Its coefficients may still be fractions.
    pub whole: bool,
    pub signs: Signs,
}

/// Why a calculation has no predicate, other than a limit.
#[derive(Clone, Debug)]
pub(crate) enum CalculusError {
    /// The terms have outgrown the store's allowance, which is at most [`caps::PREDICATE_PARTS`] parts.
    TooLarge,
    /// The predicate's text would exceed [`caps::PREDICATE_TEXT`] or a limit of the parser.
    TooLong,
    /// The calculus cannot go on without a change by the user, such as a declared range.
    Refused(Diagnostic),
    /// The [`LoopRule`](super::calculus::LoopRule) found no predicate, and has recorded why.
    Unproved,
}

impl From<CalculusError> for Stop<CalculusError> {
    fn from(error: CalculusError) -> Self {
        Self::Error(error)
    }
}

/// The result of building a term, or something made from terms.
pub(crate) type Built<T = Term> = Result<T, Stop<CalculusError>>;

/// All terms of one calculation, and the count of the work spent on them.
pub(crate) struct Store<'a> {
    pub program: &'a Program,
    pub budget: Budget,
    /// A [`Term`] is a position in this map.
    nodes: IndexMap<Arc<Node>, Facts, DefaultHashBuilder>,
    pub(super) applied: HashMap<(Op, Terms), Term>,
    pub(super) formed: HashMap<(Form, Terms), Term>,
    parts: usize,
    work: usize,
    most: Allowance,
}

/// The number of parts and the amount of work past which a store fails with
/// [`CalculusError::TooLarge`].
#[derive(Clone, Copy)]
pub(crate) struct Allowance {
    parts: usize,
    work: usize,
}

/// The caches of operations are cleared when they hold this many results.
const REMEMBERED: usize = 1 << 20;

impl<'a> Store<'a> {
    pub fn new(program: &'a Program, budget: &Budget) -> Self {
        assert!(program.has_distinct_ids(), "the calculus keeps its findings by statement id");
        let (nodes, applied, formed) = Default::default();
        let (budget, most) =
            (budget.clone(), Allowance { parts: caps::PREDICATE_PARTS, work: usize::MAX });
        let mut store = Self { program, budget, nodes, applied, formed, parts: 0, work: 0, most };
        store.insert(Node::Poly(Poly::default()));
        store.insert(Node::Poly(Poly::constant(RBig::ONE)));
        // Diagrams test the variables in the order of their ids. [`Self::variable`] relies on these
        // ids too.
        for variable in (0..program.variables.len() as u32).map(VarId) {
            let atom = store.insert(Node::Atom(Atom::Var(variable)));
            store.insert(Node::Poly(Poly::atom(atom)));
        }
        store
    }

    pub fn node(&self, term: Term) -> &Node {
        self.stored(term)
    }

    fn stored(&self, term: Term) -> &Arc<Node> {
        self.nodes.get_index(term.0 as usize).expect("the term is from this store").0
    }

    /// The node behind a shared pointer, so that the caller can add terms while it reads the node.
    pub fn shared(&self, term: Term) -> Arc<Node> {
        Arc::clone(self.stored(term))
    }

    pub fn facts(&self, term: Term) -> Facts {
        self.nodes[term.0 as usize]
    }

    /// Whether the variable may occur in the term. The answer can be a false yes, but never a false no.
    pub fn may_read(&self, term: Term, variable: VarId) -> bool {
        self.facts(term).reads & bit(variable) != 0
    }

    pub fn as_poly(&self, term: Term) -> Option<&Poly> {
        if let Node::Poly(poly) = self.node(term) { Some(poly) } else { None }
    }

    pub fn as_constant(&self, term: Term) -> Option<RBig> {
        self.as_poly(term)?.as_constant()
    }

    pub fn as_variable(&self, term: Term) -> Option<VarId> {
        match self.node(term) {
            Node::Atom(Atom::Var(variable)) => Some(*variable),
            Node::Poly(poly) => self.as_variable(poly.as_atom()?),
            _ => None,
        }
    }

    /// The term that is this variable alone.
    pub fn variable(&self, variable: VarId) -> Term {
        Term(3 + 2 * variable.0)
    }

    pub fn constant(&mut self, value: impl Into<RBig>) -> Built {
        self.poly(Poly::constant(value.into()))
    }

    pub fn poly(&mut self, poly: Poly) -> Built {
        self.intern(Node::Poly(poly))
    }

    /// The polynomial that is this atom alone.
    pub fn atom(&mut self, atom: Atom) -> Built {
        let atom = self.intern(Node::Atom(atom))?;
        self.poly(Poly::atom(atom))
    }

    pub(super) fn intern(&mut self, node: Node) -> Built {
        let size = 1 + match &node {
            Node::Atom(_) => 0,
            Node::Poly(poly) => poly.size(),
            Node::Switch(switch) => switch.cases.len() / 2,
            Node::Form(_, operands) => operands.len() / 16,
        };
        self.spend(size)?;
        if let Some(index) = self.nodes.get_index_of(&node) {
            return Ok(Term(index as u32));
        }
        self.admit(size)?;
        self.parts += size;
        Ok(self.insert(node))
    }

    /// Fails unless there is room for this many more parts.
    pub(super) fn admit(&self, parts: usize) -> Built<()> {
        if self.parts.saturating_add(parts) > self.most.parts {
            Err(CalculusError::TooLarge.into())
        } else {
            Ok(())
        }
    }

    /// Counts work, and polls the budget now and then.
    pub fn spend(&mut self, work: usize) -> Built<()> {
        let before = self.work;
        self.work = before.saturating_add(work);
        if self.work > self.most.work {
            return Err(CalculusError::TooLarge.into());
        }
        if self.work / 256 != before / 256 {
            self.budget.check().map_err(Stop::Limit)?;
            if self.applied.len() + self.formed.len() > REMEMBERED {
                self.applied.clear();
                self.formed.clear();
            }
        }
        Ok(())
    }

    /// Limits the store to `parts` further parts, and to work in proportion, for an attempt that may be
    /// given up. Returns the old allowance for [`Self::restore_allowance`].
    pub fn lower_allowance(&mut self, parts: usize) -> Allowance {
        let work = self.most.work.min(self.work + 8 * parts);
        let lowered = Allowance { parts: self.most.parts.min(self.parts + parts), work };
        std::mem::replace(&mut self.most, lowered)
    }

    pub fn restore_allowance(&mut self, most: Allowance) {
        self.most = most;
    }

    fn insert(&mut self, node: Node) -> Term {
        let facts = self.derive(&node);
        let (index, _) = self.nodes.insert_full(Arc::new(node), facts);
        Term(index as u32)
    }

    fn derive(&self, node: &Node) -> Facts {
        let linear = !matches!(node, Node::Form(..));
        let mut facts =
            Facts { reads: 0, hidden: false, linear, whole: true, signs: self.signs(node) };
        for part in node.parts().into_iter().map(|part| self.facts(part)) {
            facts.reads |= part.reads;
            facts.hidden |= part.hidden;
            facts.linear &= part.linear;
            facts.whole &= part.whole;
        }
        match node {
            Node::Atom(Atom::Var(variable)) => {
                facts.reads = bit(*variable);
                facts.hidden = self.program.variable(*variable).hidden;
            }
            Node::Atom(Atom::Free(id)) => facts.whole = self.program.natural.contains(id),
            Node::Atom(Atom::Call(op, _)) => {
                facts.whole = !matches!(op, Op::Inverse | Op::Floor | Op::Power)
            }
            _ => {}
        }
        facts
    }

    /// The given terms and all their subterms, each once and after its own subterms.
    pub fn within(&self, terms: &[Term]) -> Vec<Term> {
        let mut found: hashbrown::HashSet<Term> = terms.iter().copied().collect();
        let mut pending = terms.to_vec();
        while let Some(term) = pending.pop() {
            pending.extend(self.node(term).parts().into_iter().filter(|&part| found.insert(part)));
        }
        let mut found: Vec<Term> = found.into_iter().collect();
        found.sort_unstable();
        found
    }

    /// The variables that occur, in order.
    pub fn variables(&self, term: Term) -> Vec<VarId> {
        let variable = |part| match self.node(part) {
            Node::Atom(Atom::Var(variable)) => Some(*variable),
            _ => None,
        };
        self.within(&[term]).into_iter().filter_map(variable).collect()
    }
}

impl Node {
    pub fn parts(&self) -> Terms {
        match self {
            Self::Atom(Atom::Var(_) | Atom::Free(_)) => Terms::new(),
            Self::Atom(Atom::Call(_, operands)) | Self::Form(_, operands) => operands.clone(),
            Self::Poly(poly) => poly.atoms().collect(),
            Self::Switch(switch) => switch.cases.iter().copied().chain([switch.subject]).collect(),
        }
    }
}

impl Switch {
    pub fn case_at(&self, value: &IBig) -> Term {
        self.cases[self.cuts.partition_point(|cut| cut < value)]
    }
}

/// The least and the greatest value in an interval. `None` stands for no bound on that side.
#[derive(Clone)]
pub(crate) struct Ends<T = IBig> {
    pub low: Option<T>,
    pub high: Option<T>,
}

/// The values of a switch's subject for which one of its cases applies.
pub(crate) fn ends(cuts: &[IBig], case: usize) -> Ends {
    let low = case.checked_sub(1).map(|before| &cuts[before] + IBig::ONE);
    Ends { low, high: cuts.get(case).cloned() }
}

fn bit(variable: VarId) -> u128 {
    1 << (variable.0 % 128)
}

/// Runs one step of a recursion over a term, and grows the stack if needed: a term can be as deep as
/// the program is long.
pub(crate) fn deep<T>(step: impl FnOnce() -> T) -> T {
    stacker::maybe_grow(128 << 10, 4 << 20, step)
}
