//! The program in the form that runs interpret: numbers are intervals, and each statement and
//! `Ex` that reads the belief has the number of its cache.

use hashbrown::HashMap;

use crate::base::number::Bounds;
use crate::base::source::Span;
use crate::lang::core::walk::Reads;
use crate::lang::core::{
    Arith, Comparison, Distribution, Guard, Located, Program, Quantity, Query, QueryKind,
    Statement, StatementKind, Table, Value, VarId,
};

pub(super) struct Code<'p> {
    pub program: &'p Program,
    pub body: CompiledBlock<'p>,
    /// One for each query; `None` for a reward.
    pub posts: Vec<Option<Post<'p>>>,
    /// The operand of each `Ex`.
    pub expectations: Vec<Operand<'p>>,
    /// The index into `expectations` by the address of the operand.
    addresses: HashMap<usize, usize>,
    pub updates: Vec<Update<'p>>,
    /// The items of each table and `argmax`. Many expressions may share one.
    pub lists: Vec<Vec<Formula<'p>>>,
    /// For each variable, the position of the statement after which nothing reads it. It is 0 if no kernel does.
    pub last_read: Vec<usize>,
}

pub(super) struct Post<'p> {
    pub post: Amount<'p>,
    /// The chance of `b`, if the post is `Pr(a | b)` or `Ex(e | b)`.
    pub given: Option<Amount<'p>>,
}

/// The value inside an `Ex`.
pub(super) struct Operand<'p> {
    pub value: &'p Value,
    pub reads: Vec<VarId>,
}

/// A `sample`, an `observe`, or a `sample` and the `observe` of its target.
pub(super) struct Update<'p> {
    pub sample: Option<(VarId, &'p Distribution)>,
    pub observed: Option<&'p Value>,
    /// Whether that is the coin of a `discount`.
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

pub(super) type CompiledBlock<'p> = Vec<(&'p Statement, Operation<'p>)>;

/// A [`StatementKind`]. The numbers index the lists of [`Code`]. A plain tag is quicker to read than a packed one.
#[repr(u8)]
pub(super) enum Operation<'p> {
    Skip,
    Diverge,
    Assign(VarId, &'p Value),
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
    },
    Discount(f64),
    If(Vec<(CompiledGuard<'p>, CompiledBlock<'p>)>, CompiledBlock<'p>),
    While {
        bound: Option<&'p Value>,
        is_for: bool,
        guard: CompiledGuard<'p>,
        body: CompiledBlock<'p>,
    },
    Choose(Vec<(&'p str, CompiledBlock<'p>)>),
    Reward(usize, Amount<'p>),
}

/// A guard in its compiled form, with the source for errors.
pub(super) struct CompiledGuard<'p> {
    pub source: &'p Located<Guard>,
    pub test: Test<'p>,
}

/// A post or a reward in its compiled form, with the source for errors and for exact evaluation.
pub(super) struct Amount<'p> {
    pub source: &'p Located<Quantity>,
    pub formula: Formula<'p>,
}

/// A [`Quantity`].
pub(super) enum Formula<'p> {
    Number(Bounds),
    Var(VarId),
    Ex(usize),
    Indicator(Box<Test<'p>>),
    Chain(Box<Self>, Vec<(Arith, Self)>),
    Cases(Vec<(Test<'p>, Self)>, Box<Self>),
    Item(&'p Table<Quantity>, usize, &'p Value),
    Pow(Box<Self>, &'p Value),
    ArgMax(&'p [Quantity], usize),
}

/// A [`Guard`].
pub(super) enum Test<'p> {
    Holds(&'p Value),
    /// The guard is read exactly where the intervals leave the comparison open.
    Compare(Comparison, Formula<'p>, Formula<'p>, &'p Guard),
    Not(Box<Self>),
    All(Vec<Self>),
    Any(Vec<Self>),
}

fn address<T>(part: &T) -> usize {
    std::ptr::from_ref(part).addr()
}

impl<'p> Code<'p> {
    /// With `keep_all`, every statement is a step of its own, and variables stay after their last use.
    pub fn new(program: &'p Program, queries: &'p [Query], keep_all: bool) -> Self {
        let code = Self {
            program,
            body: Vec::new(),
            posts: Vec::new(),
            expectations: Vec::new(),
            addresses: HashMap::new(),
            updates: Vec::new(),
            lists: Vec::new(),
            last_read: vec![if keep_all { usize::MAX } else { 0 }; program.variables.len()],
        };
        let mut compiler = Compiler {
            code,
            queries,
            keep_all,
            lists: HashMap::new(),
            position: 0,
            read_in_loop: None,
        };
        compiler.code.body = compiler.block(&program.body);
        compiler.position = usize::MAX;
        for query in queries {
            let post = match &query.kind {
                QueryKind::Post(post) => Some(Post {
                    post: compiler.amount(post),
                    given: query.given.as_ref().map(|it| compiler.amount(it)),
                }),
                QueryKind::Reward(_) => None,
            };
            compiler.code.posts.push(post);
        }
        compiler.code
    }

    /// The number of the `Ex` whose operand is this part of the program.
    pub fn expectation(&self, operand: &Value) -> usize {
        self.addresses[&address(operand)]
    }
}

struct Compiler<'p> {
    code: Code<'p>,
    queries: &'p [Query],
    keep_all: bool,
    /// The index into [`Code::lists`] by the address of the first item.
    lists: HashMap<usize, usize>,
    position: usize,
    /// The variables that the outermost open loop has read. They are needed until it ends.
    read_in_loop: Option<Vec<VarId>>,
}

impl<'p> Compiler<'p> {
    fn block(&mut self, block: &'p [Statement]) -> CompiledBlock<'p> {
        let (mut statements, mut compiled) = (block.iter().peekable(), Vec::new());
        while let Some(statement) = statements.next() {
            if let StatementKind::Sample { target, distribution } = &statement.kind
                && let Some(
                    &next @ Statement {
                        kind: StatementKind::Observe { target: into, value }, ..
                    },
                ) = statements.peek()
                && *value == Value::Var(*target)
                && !self.keep_all
            {
                statements.next();
                self.position += 1;
                let update = self.update(Some((*target, distribution)), Some(value));
                let sample = Some(statement.span);
                compiled.push((next, Operation::Observe { update, target: *into, sample }));
            } else {
                compiled.push((statement, self.statement(statement)));
            }
        }
        compiled
    }

    fn statement(&mut self, statement: &'p Statement) -> Operation<'p> {
        self.position += 1;
        match &statement.kind {
            StatementKind::Skip => Operation::Skip,
            StatementKind::Diverge => Operation::Diverge,
            StatementKind::Assign { target, value } => Operation::Assign(*target, value),
            StatementKind::Sample { target, distribution } => {
                Operation::Sample(self.update(Some((*target, distribution)), None))
            }
            StatementKind::Observe { target, value } => Operation::Observe {
                update: self.update(None, Some(value)),
                target: *target,
                sample: None,
            },
            StatementKind::Condition(value) => Operation::Condition {
                observation: self.update(None, Some(value)),
                chance: self.expectation(value),
            },
            StatementKind::Discount(Quantity::Number(factor)) => {
                Operation::Discount(Bounds::around(factor).upper)
            }
            StatementKind::Discount(_) => unreachable!("a simulated program has no free constants"),
            StatementKind::If { cases, otherwise } => {
                let branches =
                    cases.iter().map(|(guard, body)| (self.guard(guard), self.block(body)));
                Operation::If(branches.collect(), self.block(otherwise))
            }
            StatementKind::While { bound, rounds, guard, body, .. } => {
                let outermost = self.read_in_loop.is_none();
                self.read_in_loop.get_or_insert_default();
                let (guard, body) = (self.guard(guard), self.block(body));
                self.position += 1;
                if let Some(reads) = self.read_in_loop.take_if(|_| outermost) {
                    self.note_reads(&reads);
                }
                Operation::While { bound: bound.as_ref(), is_for: rounds.is_some(), guard, body }
            }
            StatementKind::Choose { options } => Operation::Choose(
                options.iter().map(|(name, body)| (name.as_str(), self.block(body))).collect(),
            ),
            StatementKind::Reward { reward, amount } => {
                let asks =
                    |query: &Query| matches!(query.kind, QueryKind::Reward(it) if it == *reward);
                match self.queries.iter().any(asks) {
                    true => Operation::Reward(reward.0 as usize, self.amount(amount)),
                    false => Operation::Skip,
                }
            }
        }
    }

    fn note_reads(&mut self, reads: &[VarId]) {
        for variable in reads {
            let last = &mut self.code.last_read[variable.index()];
            *last = self.position.max(*last);
        }
        self.read_in_loop.iter_mut().for_each(|all| all.extend(reads));
    }

    fn update(
        &mut self,
        sample: Option<(VarId, &'p Distribution)>,
        observed: Option<&'p Value>,
    ) -> usize {
        let reads = sample
            .map(|(_, distribution)| distribution.reads())
            .or(observed.map(Value::reads))
            .unwrap_or_default();
        self.note_reads(&reads);
        let observes_coin = observed.is_some_and(|value| self.code.program.is_coin(value));
        append(
            &mut self.code.updates,
            Update { sample, observed, observes_coin, reads, position: self.position },
        )
    }

    fn expectation(&mut self, value: &'p Value) -> usize {
        let reads = value.reads();
        self.note_reads(&reads);
        let number = append(&mut self.code.expectations, Operand { value, reads });
        self.code.addresses.insert(address(value), number);
        number
    }

    fn guard(&mut self, guard: &'p Located<Guard>) -> CompiledGuard<'p> {
        CompiledGuard { source: guard, test: self.test(&guard.item) }
    }

    fn amount(&mut self, amount: &'p Located<Quantity>) -> Amount<'p> {
        Amount { source: amount, formula: self.formula(&amount.item) }
    }

    fn list(&mut self, items: &'p [Quantity]) -> usize {
        if let Some(&known) = self.lists.get(&address(&items[0])) {
            self.note_reads(&items.reads());
            return known;
        }
        let formulas = items.iter().map(|item| self.formula(item)).collect();
        let number = append(&mut self.code.lists, formulas);
        self.lists.insert(address(&items[0]), number);
        number
    }

    fn formula(&mut self, quantity: &'p Quantity) -> Formula<'p> {
        match quantity {
            Quantity::Number(number) => Formula::Number(Bounds::around(number)),
            Quantity::Var(variable) => Formula::Var(*variable),
            Quantity::Free(_) => unreachable!("a simulated program has no free constants"),
            Quantity::Ex(value) => Formula::Ex(self.expectation(value)),
            Quantity::Indicator(guard) => Formula::Indicator(Box::new(self.test(guard))),
            Quantity::Chain(first, rest) => Formula::Chain(
                Box::new(self.formula(first)),
                rest.iter().map(|(op, operand)| (*op, self.formula(operand))).collect(),
            ),
            Quantity::Cases(cases, otherwise) => Formula::Cases(
                cases.iter().map(|(when, then)| (self.test(when), self.formula(then))).collect(),
                Box::new(self.formula(otherwise)),
            ),
            Quantity::Item(table, index) => {
                Formula::Item(table, self.list(table.distinct()), index)
            }
            Quantity::Pow(base, exponent) => Formula::Pow(Box::new(self.formula(base)), exponent),
            Quantity::ArgMax(items) => Formula::ArgMax(items, self.list(items)),
        }
    }

    fn test(&mut self, guard: &'p Guard) -> Test<'p> {
        match guard {
            Guard::Holds(value) => Test::Holds(value),
            Guard::Compare(op, a, b) => Test::Compare(*op, self.formula(a), self.formula(b), guard),
            Guard::Not(inner) => Test::Not(Box::new(self.test(inner))),
            Guard::All(parts) => Test::All(parts.iter().map(|part| self.test(part)).collect()),
            Guard::Any(parts) => Test::Any(parts.iter().map(|part| self.test(part)).collect()),
        }
    }
}

/// Pushes an item, and gives its index.
fn append<T>(list: &mut Vec<T>, item: T) -> usize {
    list.push(item);
    list.len() - 1
}
