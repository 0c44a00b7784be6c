//! A policy as JSON and as DOT. `docs/reports.md` describes both.

use std::fmt;

use hashbrown::HashMap;

use super::drawing::{Drawing, Tone};
use super::json::{self, Number};
use super::text;
use crate::api::controller;
use crate::api::saved_policy::places;
use crate::api::saved_policy::schema::{self, Document, Fingerprint, Kind};
use crate::base::digits::{self, EXACT_DIGITS, Round};
use crate::base::number::Precision;
use crate::base::text::{clipped, counted};
use crate::engines::policy::{self, Guarantee};
use crate::engines::scheduler::Answer;
use crate::lang::controller::Action;
use crate::mdp::solve::Objective;
use crate::semantics::flow::{Flow, Instruction, Location};

impl controller::Policy {
    /// The JSON document `pblimp-policy`.
    pub fn to_json(&self) -> String {
        self.writer().json(Some(self.fingerprint.clone()))
    }

    /// A drawing for Graphviz.
    pub fn to_dot(&self) -> String {
        self.writer().dot()
    }

    fn writer(&self) -> Writer<'_> {
        let answer = self.results.answers().next().expect("a policy has its answer");
        let precision = self.results.options.precision;
        Writer { precision, ..Writer::new(&self.found, answer, &self.flow) }
    }
}

impl fmt::Display for controller::Policy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let nodes = counted(self.found.controller.nodes.len(), "node");
        write!(f, "a controller of {nodes}: {}", self.writer().guarantee())
    }
}

pub(crate) struct Writer<'a> {
    policy: &'a policy::Policy,
    answer: &'a Answer,
    flow: &'a Flow,
    precision: Precision,
}

impl<'a> Writer<'a> {
    pub fn new(policy: &'a policy::Policy, answer: &'a Answer, flow: &'a Flow) -> Self {
        Self { policy, answer, flow, precision: Precision::default() }
    }

    /// What the policy guarantees, in words.
    fn guarantee(&self) -> String {
        let query = clipped(&self.answer.query, 200);
        let guarantee = match (self.policy.guarantee, self.rounding()) {
            (Guarantee::Optimal, _) => {
                let value = text::relation(&text::decimal(self.answer, self.precision));
                format!("optimal, with {query} {value}")
            }
            (Guarantee::Bound(f64::INFINITY), Round::Up)
            | (Guarantee::Bound(f64::NEG_INFINITY), Round::Down) => {
                format!("a best guess, with no finite bound on {query}")
            }
            (Guarantee::Bound(bound), round) => {
                let side = if round == Round::Up { "most" } else { "least" };
                let bound = digits::bound(bound, EXACT_DIGITS, round);
                format!("not proved optimal, with {query} at {side} {bound}")
            }
        };
        let complete = self.policy.controller.is_complete();
        guarantee + if complete { "" } else { ", whatever is chosen past its edge" }
    }

    /// The direction in which the guaranteed value may be rounded.
    fn rounding(&self) -> Round {
        if self.answer.objective == Some(Objective::Min) { Round::Up } else { Round::Down }
    }

    fn nodes(&self) -> impl Iterator<Item = (Location, Kind)> {
        let flow = self.flow;
        let places: HashMap<_, _> =
            places(&flow.program).into_iter().map(|(place, it)| (it.span, place)).collect();
        self.policy.controller.nodes.iter().map(move |node| {
            let at = node.location;
            // A node that has no statement, such as the end, shows no place.
            let place = places.get(&flow[at].span).copied().unwrap_or_default();
            let kind = match (&node.action, &flow[at].instruction) {
                (&Action::Take { option, next }, Instruction::Choose { options }) => {
                    Kind::Choose { place, option: options[option].0.clone(), next }
                }
                (Action::Observe(edges), _) => {
                    let cases = edges.iter().map(|&(seen, next)| (flow.show_seen(at, seen), next));
                    Kind::Observe { place, cases: cases.collect() }
                }
                (Action::End, _) => Kind::End,
                _ => Kind::Free,
            };
            (at, kind)
        })
    }

    pub fn json(&self, fingerprint: Option<Fingerprint>) -> String {
        let (program, answer) = (&self.flow.program, self.answer);
        let objective = answer.objective.unwrap_or(Objective::Max);
        let (optimal, bound) = match self.policy.guarantee {
            Guarantee::Optimal => (true, objective.inner(answer.bounds)),
            Guarantee::Bound(bound) => (false, bound),
        };
        let constants = json::constants(&program.constants).0.into_iter();
        let document = Document {
            format: schema::FORMAT.to_owned(),
            version: schema::VERSION,
            program: program.sources.program().name.clone(),
            constants: constants.map(|(name, value)| (name.to_owned(), value)).collect(),
            query: answer.query.clone(),
            objective: text::objective(objective).to_owned(),
            guarantee: schema::Guarantee {
                optimal,
                bound: serde_json::json!(Number::bound(bound, self.rounding())),
                exact: text::exact(answer).filter(|_| optimal),
                text: self.guarantee(),
            },
            complete: self.policy.controller.is_complete(),
            fingerprint,
            nodes: Vec::new(),
        };
        document.to_json(self.nodes().map(|(_, kind)| kind))
    }

    fn dot(&self) -> String {
        let (mut drawing, sources) = (Drawing::default(), &self.flow.program.sources);
        for (at, kind) in self.nodes() {
            let (lines, tone, arrows) = match kind {
                Kind::Choose { place, option, next } => {
                    let lines = vec![option, format!("line {}", place.line)];
                    (lines, Tone::Accent, vec![(String::new(), next)])
                }
                Kind::Observe { place, cases } => {
                    let statement =
                        clipped(sources.text(self.flow[at].span).trim_end_matches(';'), 40);
                    (vec![statement, format!("line {}", place.line)], Tone::Plain, cases)
                }
                Kind::End => (vec!["no more choices".to_owned()], Tone::Final, Vec::new()),
                Kind::Free => (vec!["cut off: any choice".to_owned()], Tone::Open, Vec::new()),
            };
            drawing.add(lines, tone, arrows);
        }
        let (name, title) = (&sources.program().name, text::title(self.answer));
        drawing.dot("policy", &format!("{name}: {title}\n{}", self.guarantee()))
    }
}
