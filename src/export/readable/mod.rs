//! A program without guards on beliefs as a PRISM model with the program's own variables, whose
//! commands follow the program's statements.

mod commands;
mod layout;
mod statement;
mod survey;
mod terms;
mod translate;

use std::collections::BTreeMap;

use fixedbitset::FixedBitSet;
use pblimp_exporters::{Kind, one_line};

use super::describe::meaning;
use super::plan::{Plan, ScaledPart, Structure};
use super::sets::StateSets;
use crate::base::budget::Budget;
use crate::base::number::Rational;
use crate::lang::core::{Arith, Quantity, QueryKind};
use crate::semantics::flow::{Flow, Location};
use commands::{Transition, line};
use layout::Layout;
use statement::{Statement, Weight};
use survey::MOST_ROWS;
pub(super) use survey::Survey;
use terms::{Level, Term};

/// A source line that is longer is quoted in parts.
const QUOTE_WIDTH: usize = 120;

/// The model's text. It is `None` if a number exceeds PRISM's integers, a table would be too large, or the budget runs
/// out. `frontier` has an upper bound on each query's value from the frontier.
pub(super) fn text(
    flow: &Flow,
    survey: &Survey,
    plan: &Plan,
    frontier: &[f64],
    budget: &Budget,
) -> Option<String> {
    let file = File { layout: Layout::new(flow, survey, plan.kind, budget), plan, frontier };
    let mut items = vec![Vec::new(); flow.program.queries.len()];
    // The commands come first, as they define the formulas and the range of `seen`.
    let commands = file.commands(&mut items)?;
    let formulas = file.layout.formulas.take().lines;
    let parts = [
        file.constants(),
        formulas,
        file.declarations()?,
        commands,
        file.labels()?,
        file.rewards(&items),
    ];
    Some(parts.concat().join("\n") + "\n")
}

/// An item of a reward structure.
#[derive(Clone)]
struct RewardItem {
    /// The text before the colon: the action, if there is one, and the condition.
    guard: String,
    amount: Term,
}

/// A value of `pc` that belongs to no statement.
struct End {
    name: String,
    meaning: &'static str,
}

struct File<'a> {
    layout: Layout<'a>,
    plan: &'a Plan,
    frontier: &'a [f64],
}

impl File<'_> {
    /// The values of `pc` after those of the statements.
    fn ends(&self) -> Vec<End> {
        let end = |name: &str, meaning| End { name: name.to_owned(), meaning };
        let mut ends = vec![
            end("EXIT", "the posts are earned here"),
            end("DONE", "the program has terminated"),
            end("DIVERGED", "it has run into `diverge`, or beyond the bound of a loop"),
        ];
        if self.plan.has_frontier {
            ends.push(end("FRONTIER", "a variable has outgrown its range"));
            ends.push(end("CUT", "the run ends there"));
        }
        let meaning = "it has terminated, with a chance in proportion to a post";
        ends.extend(self.wins().map(|name| End { name, meaning }));
        ends
    }

    fn wins(&self) -> impl Iterator<Item = String> {
        self.plan.as_probabilities().map(|(_, label)| label.to_uppercase())
    }

    fn constants(&self) -> Vec<String> {
        let layout = &self.layout;
        let mut lines = vec![layout.kind.keyword().to_owned(), String::new()];
        if layout.kind == Kind::Pomdp {
            let names = layout.visible().into_iter().map(|slot| format!(", {}", layout.name(slot)));
            lines.push(format!("observables pc{} endobservables\n", names.collect::<String>()));
        }
        let symbols = layout.symbols.iter().zip(1..);
        lines.extend(symbols.map(|(name, number)| format!("const int {name} = {number};")));
        let ends = self.ends().into_iter().zip(layout.starts.len()..);
        lines.extend(ends.map(|(End { name, meaning }, number)| {
            format!("const int {name} = {number}; // {meaning}")
        }));
        lines
    }

    fn declarations(&self) -> Option<Vec<String>> {
        let (layout @ Layout { flow, .. }, last) = (&self.layout, self.ends().pop()?.name);
        let entry = layout.place(flow.entry);
        let mut lines =
            vec![format!("\nmodule main\n  pc : [0..{last}] init {entry}; // the next statement")];
        for &id in &layout.declared {
            let (variable, (low, high)) = (flow.program.variable(id), layout.range(id)?);
            let is_final = layout.live[Location::EXIT.index()].contains(&id);
            let remarks = [
                (variable.hidden, "hidden"),
                (variable.auxiliary, "added by the compiler"),
                (!is_final, "set to 0 once it is no longer needed"),
            ];
            let remarks: Vec<_> =
                remarks.into_iter().filter_map(|(applies, text)| applies.then_some(text)).collect();
            let remark = if remarks.is_empty() {
                String::new()
            } else {
                format!(" // {}", remarks.join("; "))
            };
            let start = if low < 0 { " init 0" } else { "" };
            lines.push(format!("  {} : [{low}..{high}]{start};{remark}", layout.name(Some(id))));
        }
        if !layout.fusion().shown.is_clear() {
            lines.push(format!(
                "  seen : [0..{}]; // what was last observed",
                layout.most_seen.get()
            ));
        }
        Some(lines)
    }

    /// The commands, under the source lines that they run. What they earn goes to `items`, by query.
    fn commands(&self, items: &mut [Vec<RewardItem>]) -> Option<Vec<String>> {
        let (layout, mut lines) = (&self.layout, Vec::new());
        for &start in &layout.starts {
            let (transition, mut quoted) = (Transition { layout, start }, Vec::new());
            lines.push(String::new());
            for command in transition.commands()? {
                let mut quotes: Vec<_> =
                    command.statements.iter().map(|&at| quote(layout.flow, at)).collect();
                quotes.dedup();
                let shared = quotes.iter().zip(&quoted).take_while(|(new, old)| new == old).count();
                lines.extend(quotes[shared..].iter().map(|quote| format!("  // {quote}")));
                quoted = quotes;
                lines.push(transition.text(&command)?);
                let guard = match transition.head(&command) {
                    ("", guard) => guard,
                    (action, guard) => format!("[{action}] {guard}"),
                };
                let earned =
                    command.earned.into_iter().filter(|(_, amount)| amount.constant() != Some(0));
                earned.for_each(|(query, amount)| {
                    items[query].push(RewardItem { guard: guard.clone(), amount })
                });
            }
        }
        for (query, post) in layout.flow.posts() {
            items[query].push(RewardItem {
                guard: "pc=EXIT".to_owned(),
                amount: self.at_exit(&post.item)?,
            });
        }
        let step = layout.action(Location::EXIT, 0);
        lines.push(format!("\n  // the end\n{}", line(step, "pc=EXIT", self.exit()?)));
        if self.plan.has_frontier {
            lines.push(format!("  [{step}] pc=FRONTIER -> (pc'=CUT);"));
        }
        lines.push(format!("  [{step}] {} -> true;\nendmodule\n", self.finals().join(" | ")));
        Some(lines)
    }

    /// The updates at the exit, each with its probability.
    fn exit(&self) -> Option<Vec<(Term, String)>> {
        let (mut updates, mut losses) = (Vec::new(), Vec::new());
        for ((query, _), place) in self.plan.as_probabilities().zip(self.wins()) {
            let QueryKind::Post(post) = &self.layout.flow.program.queries[query].kind else {
                return None;
            };
            let scale = vec![(Arith::Div, Quantity::whole(self.plan.scale))];
            let chance = Quantity::Chain(Box::new(post.item.clone()), scale);
            updates.push((self.at_exit(&chance)?, format!("(pc'={place})")));
            losses.push((Arith::Sub, chance));
        }
        let rest = self.at_exit(&Quantity::Chain(Box::new(Quantity::whole(1)), losses))?;
        updates.push((rest, "(pc'=DONE)".to_owned()));
        Some(updates)
    }

    fn at_exit(&self, amount: &Quantity) -> Option<Term> {
        let (start, location) = (Location::EXIT, Location::EXIT);
        Statement { layout: &self.layout, start, location, assigned: &BTreeMap::new() }
            .amount(amount)
    }

    /// The conditions on `pc` for the absorbing states.
    fn finals(&self) -> Vec<String> {
        let ends =
            self.ends().into_iter().filter(|end| !["EXIT", "FRONTIER"].contains(&&*end.name));
        ends.map(|end| format!("pc={}", end.name)).collect()
    }

    fn labels(&self) -> Option<Vec<String>> {
        let label = |name: &str, any: &[String]| format!("label \"{name}\" = {};", any.join(" | "));
        let wins = || self.wins().map(|place| format!("pc={place}"));
        let frontier = if self.plan.has_frontier { "pc=FRONTIER | pc=CUT" } else { "false" };
        let mut lines = vec![
            label("done", &["pc=DONE".to_owned()].into_iter().chain(wins()).collect::<Vec<_>>()),
            label("frontier", &[frontier.to_owned()]),
            label("stop", &self.target(&self.plan.stop, None)?),
        ];
        for (query, name, states) in self.plan.targets() {
            lines.push(label(name, &self.target(states, Some(query))?));
        }
        lines.extend(
            self.plan.as_probabilities().zip(wins()).map(|((_, name), at)| label(name, &[at])),
        );
        Some(lines)
    }

    /// The disjuncts of a label that can replace `states` as the target of a reward property. Besides the absorbing
    /// states, it needs only those of `states` from which a run can idle for ever, since all others lead to one of
    /// these. In a POMDP, `states` omits those that look like a state that can still earn, so an idle run may leave the
    /// set and come back. Idling is therefore judged in the whole model.
    fn target(&self, states: &FixedBitSet, query: Option<usize>) -> Option<Vec<String>> {
        let (layout, mut any) = (&self.layout, self.finals());
        if !layout.survey.is_complete() {
            return Some(any);
        }
        let graph = StateSets::new(&layout.survey.product.mdp);
        let idle = &graph.idle(&graph.everything(), query) & states;
        for &location in &layout.starts {
            let (slots, values) =
                layout.survey.separate(location, (&idle, states), layout.visible());
            for values in values {
                let all = vec![layout.at(location), layout.equal(&slots, &values)?];
                any.push(Term::join(all, Level::And).at(Level::Comparison));
            }
        }
        (any.len() <= MOST_ROWS).then_some(any)
    }

    fn rewards(&self, items: &[Vec<RewardItem>]) -> Vec<String> {
        let (program, mut lines) = (&self.layout.flow.program, Vec::new());
        for Structure { name, terms, is_upper } in self.plan.structures() {
            let mut scaled = Vec::new();
            for ScaledPart { part, factor } in &terms {
                let most = (is_upper && self.plan.has_frontier).then(|| self.frontier[*part]);
                let most = most.and_then(Rational::from_float).map(|it| RewardItem {
                    guard: "pc=FRONTIER".to_owned(),
                    amount: Term::number(&it),
                });
                scaled.extend(items[*part].iter().cloned().chain(most).map(
                    |RewardItem { guard, amount }| {
                        let amount = Weight::from(factor.clone()).times(&amount.into()).term();
                        RewardItem { guard, amount }
                    },
                ));
            }
            let items = scaled;
            lines.push(format!("\n// {}\nrewards \"{name}\"", one_line(&meaning(&terms, program))));
            // Storm rejects a structure without items.
            lines.extend(items.is_empty().then(|| "  true : 0;".to_owned()));
            lines.extend(items.into_iter().map(|RewardItem { guard, amount }| {
                format!("  {guard} : {};", amount.at(Level::Sum))
            }));
            lines.push("endrewards".to_owned());
        }
        lines
    }
}

/// The number and the text of a statement's line, or the start of the statement if the line is long.
fn quote(flow: &Flow, location: Location) -> String {
    let (sources, span) = (&flow.program.sources, flow[location].span);
    let (before, after) = sources.program().text.split_at(span.start as usize);
    let is_end = |&(_, each): &(usize, char)| each == '\n';
    let start = before.char_indices().rev().take(QUOTE_WIDTH).find(is_end).map(|(at, _)| at + 1);
    let start = start.or((before.len() < QUOTE_WIDTH).then_some(0));
    let end = after.char_indices().take(QUOTE_WIDTH).find(is_end).map(|(at, _)| at);
    let text = match start.zip(end.or((after.len() < QUOTE_WIDTH).then_some(after.len()))) {
        Some((start, end)) => [&before[start..], &after[..end]].concat(),
        None => sources.text(span).chars().take(QUOTE_WIDTH).collect(),
    };
    format!("line {}: {}", sources.line(span), one_line(text.trim()))
}
