//! Compiles the core program to [`Code`].

use hashbrown::{HashMap, HashSet};

use super::code::{
    Amount, ArgMax, Code, Formula, Instruction, Mode, Operand, Operation, Post, Relation, Source,
    Test, Update, address,
};
use super::dense::Draft;
use super::lookup::Selector;
use super::range::greatest_values;
use super::relevance::{self, has_evidence, has_loop, hidden_reads, linear_terms};
use super::term::Term;
use crate::base::number::Bounds;
use crate::lang::core::walk::Reads;
use crate::lang::core::{
    Block, Distribution, Guard, Located, Program, Quantity, Query, QueryKind, Statement,
    StatementKind, Temporal, Value, VarId,
};

impl<'p> Code<'p> {
    /// Compiles a program for a sparse belief.
    pub fn new(program: &'p Program, queries: &'p [Query], mode: Mode) -> Self {
        Compiler::run(program, queries, mode).code
    }

    /// Compiles a [`prepared`](super::dense::prepared) program for a dense belief, if it can have one.
    pub fn dense(program: &'p Program, queries: &'p [Query], mode: Mode) -> Option<Self> {
        let is_conditional = has_evidence(program) || queries.iter().any(|it| it.given.is_some());
        if program.draw_on_belief().is_some()
            || mode != Mode::Online && (is_conditional || !has_loop(program))
        {
            return None;
        }
        let Compiler { code, draft, greatest, .. } = Compiler::run(program, queries, mode);
        Some(Self { plan: Some(draft?.finish(&code.expectations, &greatest)?), ..code })
    }
}

struct Compiler<'p> {
    code: Code<'p>,
    /// The addresses of the operands of each `Ex` that is read in the true state.
    in_true_state: HashSet<usize>,
    mode: Mode,
    /// For each variable, whether it is in the belief.
    believed: Vec<bool>,
    /// The greatest value of each variable, where it is known.
    greatest: Vec<Option<u64>>,
    /// For a dense belief, its steps.
    draft: Option<Draft<'p>>,
    /// The index into [`Code::lists`] by the address of the first item.
    lists: HashMap<usize, usize>,
    position: usize,
    /// The variables read so far within the outermost loop that is being compiled. A later round may
    /// read them again, so they are live until that loop ends.
    read_in_loop: Option<Vec<VarId>>,
    /// The number of loops around the statement that is being compiled.
    depth: usize,
    /// Whether that statement counts towards the limit on steps, as it does within a `while`.
    is_counted: bool,
}

impl<'p> Compiler<'p> {
    fn run(program: &'p Program, queries: &'p [Query], mode: Mode) -> Self {
        let code = Code {
            program,
            queries,
            instructions: Vec::new(),
            depth: 0,
            posts: Vec::new(),
            expectations: Vec::new(),
            addresses: HashMap::new(),
            updates: Vec::new(),
            sources: 0,
            lists: Vec::new(),
            last_read: vec![
                if mode == Mode::Traced { usize::MAX } else { 0 };
                program.variables.len()
            ],
            plan: None,
        };
        // Evidence draws a new true state from the belief, which must then hold all of it. A program without a loop
        // gains little from a smaller belief, and its queries would be estimated with more variance.
        let keeps_all = mode == Mode::Traced
            || mode == Mode::Sparse && (has_evidence(program) || !has_loop(program));
        let mut this = Self {
            code,
            in_true_state: HashSet::new(),
            mode,
            believed: match keeps_all {
                true => program.variables.iter().map(|it| it.hidden).collect(),
                false => relevance::believed(program, queries, mode == Mode::Online),
            },
            greatest: if keeps_all { Vec::new() } else { greatest_values(program) },
            draft: None,
            lists: HashMap::new(),
            position: 0,
            read_in_loop: None,
            depth: 0,
            is_counted: mode == Mode::Traced,
        };
        if matches!(mode, Mode::Dense | Mode::Online) {
            this.draft = Some(Draft::new(program, queries, &|kind| this.is_believed(kind)));
        }
        this.block(&program.body);
        this.position = usize::MAX;
        for query in queries {
            let post = match &query.kind {
                QueryKind::Post(post) => {
                    this.place_terms(&post.item, false);
                    let given = query.given.as_ref().map(|it| this.amount(it));
                    Some(Post { post: this.amount(post), given })
                }
                QueryKind::Reward(_) | QueryKind::Evidence(_) => None,
                QueryKind::Temporal(temporal) => {
                    this.note_reads(&temporal.item.reads());
                    None
                }
            };
            this.code.posts.push(post);
        }
        this
    }

    /// Whether a statement changes the belief.
    fn is_believed(&self, kind: &StatementKind) -> bool {
        match kind {
            StatementKind::Sample { target, .. } => self.believed[target.index()],
            StatementKind::Observe { value, .. } => {
                self.mode == Mode::Online
                    || value.reads().iter().any(|it| self.believed[it.index()])
            }
            StatementKind::Condition(_) => true,
            _ => false,
        }
    }

    /// Marks the linear terms of an amount that are read in the true state: `all` of them, or those that the belief
    /// cannot give.
    fn place_terms(&mut self, amount: &Quantity, all: bool) {
        for term in linear_terms(amount) {
            let reads = hidden_reads(self.code.program, term);
            let is_spread = self.draft.as_ref().is_some_and(|it| !it.are_in_one_group(&reads));
            if all || is_spread || reads.iter().any(|it| !self.believed[it.index()]) {
                self.in_true_state.insert(address(term));
            }
        }
    }

    /// Whether an `Ex` belongs to a post, and is read in the true state only because it spans several groups.
    fn is_joint(&self, number: usize) -> bool {
        let Operand { value, in_true_state, .. } = self.code.expectations[number];
        let is_believed = |it: &VarId| self.believed[it.index()];
        in_true_state
            && self.position == usize::MAX
            && hidden_reads(self.code.program, value).iter().all(is_believed)
    }

    fn source(&mut self, target: VarId, distribution: &'p Distribution) -> Source<'p> {
        let reads = distribution.reads();
        self.note_reads(&reads);
        let selector = Selector::new(reads.iter().copied(), &self.greatest);
        let assigned = match distribution {
            Distribution::Kets(kets) if let [(weight, value)] = &kets[..] => {
                Some(value).filter(|_| *weight == Quantity::whole(1))
            }
            _ => None,
        };
        self.code.sources += 1;
        Source { number: self.code.sources - 1, target, distribution, reads, selector, assigned }
    }

    fn block(&mut self, block: &'p [Statement]) {
        let mut statements = block.iter().peekable();
        while let Some(statement) = statements.next() {
            let start = self.here();
            self.position += 1;
            if let StatementKind::Sample { target, distribution } = &statement.kind
                && let Some(
                    &next @ Statement {
                        kind: StatementKind::Observe { target: into, value }, ..
                    },
                ) = statements.peek()
                && *value == Value::Var(*target)
                && self.mode == Mode::Sparse
                && self.is_believed(&statement.kind)
            {
                statements.next();
                let update = self.update(Some((*target, distribution)), Some(value));
                let sample = Some(statement.span);
                self.emit(next, Operation::Observe { update, target: *into, sample });
            } else if let Some(operation) = self.statement(statement) {
                self.emit(statement, operation);
            }
            if self.is_counted {
                if start == self.here() {
                    self.emit(statement, Operation::Skip);
                }
                self.code.instructions[start].steps += 1;
            }
        }
    }

    /// The index of the next instruction.
    fn here(&self) -> usize {
        self.code.instructions.len()
    }

    fn emit(&mut self, statement: &'p Statement, operation: Operation<'p>) -> usize {
        append(&mut self.code.instructions, Instruction { statement, steps: 0, operation })
    }

    /// Makes some jumps lead to the next instruction.
    fn land(&mut self, jumps: Vec<usize>) {
        let here = self.here();
        for jump in jumps {
            if let Operation::Jump(to) | Operation::Branch { to, .. } =
                &mut self.code.instructions[jump].operation
            {
                *to = here;
            }
        }
    }

    /// Emits the tests of a `part` of a guard, and returns the jumps that are taken if its truth is `when`.
    fn branch(
        &mut self,
        statement: &'p Statement,
        guard: &'p Located<Guard>,
        part: &'p Guard,
        when: bool,
    ) -> Vec<usize> {
        // A trace shows the truth of the whole guard.
        let splits = self.mode != Mode::Traced;
        match part {
            Guard::Not(inner) if splits => self.branch(statement, guard, inner, !when),
            Guard::All(parts) | Guard::Any(parts)
                if splits && let [others @ .., last] = &parts[..] =>
            {
                let decisive = matches!(part, Guard::Any(_));
                let mut early: Vec<_> = others
                    .iter()
                    .flat_map(|it| self.branch(statement, guard, it, decisive))
                    .collect();
                let mut jumps = self.branch(statement, guard, last, when);
                if when == decisive {
                    jumps.append(&mut early);
                }
                self.land(early);
                jumps
            }
            _ => {
                let test = self.test(part);
                vec![self.emit(statement, Operation::Branch { guard, test, when, to: 0 })]
            }
        }
    }

    /// One instruction for an `if` that is the assignment of a short `argmax`. Lowering compares such items in pairs,
    /// with branches that a processor cannot predict. Only a dense belief uses it, since that need not place its faults.
    fn pick(
        &mut self,
        cases: &'p [(Located<Guard>, Block)],
        otherwise: &'p Block,
    ) -> Option<Operation<'p>> {
        self.draft.as_ref()?;
        let Guard::All(comparisons) = &cases.first()?.0.item else { return None };
        let mut items = Vec::new();
        for comparison in comparisons {
            let Guard::Compare(_, first, later) = comparison else { return None };
            items.extend(items.is_empty().then_some(&**first));
            items.push(later);
        }
        let target = otherwise.first()?.kind.target()?;
        let number = |body: &Block| match body[..] {
            [
                Statement {
                    kind: StatementKind::Assign { target: own, value: Value::Natural(n) },
                    ..
                },
            ] if own == target => Some(n),
            _ => None,
        };
        let values: Vec<_> =
            cases.iter().map(|it| &it.1).chain([otherwise]).map(number).collect::<Option<_>>()?;
        let copies = Vec::from_iter(items.iter().copied().cloned());
        let is_argmax = items.len() == values.len()
            && Quantity::argmax_cases(&copies)
                .0
                .iter()
                .map(|it| &it.0)
                .eq(cases.iter().map(|it| &it.0.item));
        is_argmax.then(|| {
            let formulas = items.iter().map(|item| self.formula(item)).collect();
            let list = append(&mut self.code.lists, formulas);
            Operation::Pick { target, values, argmax: ArgMax { items, list } }
        })
    }

    /// Emits the instructions of a statement. If it needs just one, that is returned instead.
    fn statement(&mut self, statement: &'p Statement) -> Option<Operation<'p>> {
        let step = self.draft.as_ref().and_then(|it| it.step(statement));
        let is_sparse = self.draft.is_none() && self.is_believed(&statement.kind);
        Some(match &statement.kind {
            StatementKind::Sample { target, distribution } if !is_sparse => {
                Operation::Draw { source: self.source(*target, distribution), step }
            }
            StatementKind::Observe { target, value } if !is_sparse => {
                self.note_reads(&value.reads());
                Operation::See {
                    value: Term::new(value),
                    target: *target,
                    step,
                    is_coin: self.code.program.is_coin(value),
                }
            }
            StatementKind::Condition(_) if let Some(step) = step => Operation::Impose(step),
            StatementKind::Skip => return None,
            StatementKind::Tick => Operation::Tick { in_while: self.is_counted },
            StatementKind::Diverge => Operation::Diverge,
            StatementKind::Assign { target, value } => Operation::Assign(*target, Term::new(value)),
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
                tells: self.code.program.reading().is_some_and(|it| value.reads().contains(&it)),
            },
            StatementKind::Discount(Quantity::Number(factor)) => {
                Operation::Discount(Bounds::around(factor).upper)
            }
            StatementKind::Discount(_) => unreachable!("a simulated program has no free constants"),
            StatementKind::If { cases, otherwise }
                if let Some(pick) = self.pick(cases, otherwise) =>
            {
                // The assignment within the `if` is a step too.
                let at = self.emit(statement, pick);
                self.code.instructions[at].steps = self.is_counted.into();
                return None;
            }
            StatementKind::If { cases, otherwise } => {
                let mut ends = Vec::new();
                for (at, (guard, body)) in cases.iter().enumerate() {
                    let fails = self.branch(statement, guard, &guard.item, false);
                    self.block(body);
                    if at + 1 < cases.len() || !otherwise.is_empty() {
                        ends.push(self.emit(statement, Operation::Jump(0)));
                    }
                    self.land(fails);
                }
                self.block(otherwise);
                self.land(ends);
                return None;
            }
            StatementKind::While { bound, rounds, guard, body, .. } => {
                let (depth, was_counted) = (self.depth, self.is_counted);
                self.read_in_loop.get_or_insert_default();
                (self.depth, self.is_counted) = (depth + 1, was_counted || rounds.is_none());
                self.code.depth = self.code.depth.max(self.depth);
                let to =
                    self.emit(statement, Operation::Enter { depth, bound: bound.as_ref() }) + 1;
                let exits = self.branch(statement, guard, &guard.item, false);
                self.block(body);
                self.emit(
                    statement,
                    Operation::Repeat { depth, steps: self.is_counted.into(), to },
                );
                self.land(exits);
                (self.depth, self.is_counted) = (depth, was_counted);
                self.position += 1;
                if let Some(reads) = self.read_in_loop.take_if(|_| depth == 0) {
                    self.note_reads(&reads);
                }
                return None;
            }
            StatementKind::Choose { options } => {
                let (choose, mut starts, mut ends) =
                    (self.emit(statement, Operation::Skip), Vec::new(), Vec::new());
                for (name, body) in options {
                    starts.push((name.as_str(), self.here()));
                    self.block(body);
                    ends.push(self.emit(statement, Operation::Jump(0)));
                }
                self.code.instructions[choose].operation = Operation::Choose(starts);
                self.land(ends);
                return None;
            }
            StatementKind::Reward { reward, amount } => {
                let Code { program, queries, .. } = self.code;
                let mut asking =
                    queries.iter().filter(|it| it.reward() == Some(*reward)).peekable();
                asking.peek()?;
                // Whether the reward still counts then depends on the true state, and so must its amount.
                let has_hidden_goal = asking.filter_map(Query::temporal).any(|it| {
                    matches!(&it.item, Temporal::RewardUntil { goal, .. } if program.reads_hidden(goal))
                });
                self.place_terms(&amount.item, has_hidden_goal);
                Operation::Reward(reward.0 as usize, self.amount(amount))
            }
        })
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
        for expectation in sample.iter().flat_map(|(_, it)| it.expectations()) {
            self.formula(expectation);
        }
        let reads = sample
            .map(|(_, distribution)| distribution.in_state().reads())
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
        let in_true_state = self.in_true_state.contains(&address(value));
        let number = append(&mut self.code.expectations, Operand { value, in_true_state, reads });
        self.code.addresses.insert(address(value), number);
        number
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
            Quantity::Number(number) => Formula::Number(Bounds::around(number), number),
            Quantity::Var(variable) => Formula::Var(*variable),
            Quantity::Free(_) => unreachable!("a simulated program has no free constants"),
            Quantity::Ex(value) => match self.expectation(value) {
                number if self.is_joint(number) => Formula::Joint(number),
                number if self.code.expectations[number].in_true_state => Formula::True(value),
                number if self.draft.is_some() => Formula::Dense(number),
                number => Formula::Ex(number),
            },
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
                Formula::Item(table, self.list(table.distinct()), Term::new(index))
            }
            Quantity::Pow(base, exponent) => Formula::Pow(Box::new(self.formula(base)), exponent),
            Quantity::ArgMax(items) => {
                Formula::ArgMax(ArgMax { items: items.iter().collect(), list: self.list(items) })
            }
        }
    }

    fn test(&mut self, guard: &'p Guard) -> Test<'p> {
        match guard {
            Guard::Holds(value) => Test::Holds(Term::new(value)),
            Guard::Compare(op, a, b) => {
                Test::Compare(Relation::new(*op), self.formula(a), self.formula(b), guard)
            }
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
