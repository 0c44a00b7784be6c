//! JANI: one automaton with a location for each state. Labels and rewards are transient variables.

use std::io::{self, Write};

use serde_json::{Value, json};

use crate::model::{all_choices, earnings, labels_of, unearned};
use crate::{Choice, Fraction, Kind, Model, Out};

pub(crate) fn write(model: &impl Model, out: &mut Out) -> io::Result<()> {
    let schema = model.schema();
    let variable = |name, kind, start: Value| json!({"name": name, "type": kind, "transient": true, "initial-value": start});
    let labels = schema.labels.iter().map(|name| variable(name, "bool", json!(false)));
    let rewards = schema.rewards.iter().map(|name| variable(name, "real", json!(0)));
    let actions = if schema.kind == Kind::Chain { &[] } else { &schema.actions[..] };
    let syncs = actions.iter().map(|name| json!({"synchronise": [name], "result": name}));
    let head = [
        ("jani-version", json!(1)),
        ("name", json!("model")),
        ("metadata", json!({"description": schema.comments.join("\n")})),
        ("type", json!(schema.kind.keyword())),
        ("actions", actions.iter().map(|name| json!({"name": name})).collect()),
        ("variables", labels.chain(rewards).collect()),
        ("system", json!({"elements": [{"automaton": "main"}], "syncs": syncs.collect::<Value>()})),
    ];
    writeln!(out, "{{")?;
    head.iter().try_for_each(|(key, value)| writeln!(out, "\"{key}\":{value},"))?;
    writeln!(out, r#""automata":[{{"name":"main","initial-locations":["s0"],"locations":["#)?;
    for state in 0..model.states() {
        out.write_all(if state == 0 { b"" } else { b",\n" })?;
        write_location(model, state, out)?;
    }
    writeln!(out, "\n],\"edges\":[")?;
    for (place, choice) in all_choices(model).enumerate() {
        out.write_all(if place == 0 { b"" } else { b",\n" })?;
        write_edge(model, choice, out)?;
    }
    writeln!(out, "\n]}}]}}")
}

fn write_location(model: &impl Model, state: usize, out: &mut Out) -> io::Result<()> {
    let mut values: Vec<_> = labels_of(model, state).map(|name| assignment(name, "true")).collect();
    if model.schema().kind == Kind::Chain {
        values.extend(rewards(model, Choice { state, index: 0 }));
    }
    if state == 0 {
        // Storm refuses to check a structure that is never assigned.
        values.extend(unearned(model).map(|at| assignment(&model.schema().rewards[at], "0")));
    }
    write!(out, r#"{{"name":"s{state}","transient-values":[{}]}}"#, values.join(","))
}

fn write_edge(model: &impl Model, choice: Choice, out: &mut Out) -> io::Result<()> {
    let schema = model.schema();
    write!(out, r#"{{"location":"s{}","#, choice.state)?;
    if schema.kind != Kind::Chain {
        let (action, rewards) = (&schema.actions[model.action(choice)], rewards(model, choice));
        write!(out, r#""action":"{action}","assignments":[{}],"#, rewards.join(","))?;
    }
    write!(out, r#""destinations":["#)?;
    for branch in 0..model.branches(choice) {
        let (comma, target) = (if branch == 0 { "" } else { "," }, model.target(choice, branch));
        let probability = number(&model.probability(choice, branch).reduced());
        write!(out, r#"{comma}{{"location":"s{target}","probability":{{"exp":{probability}}}}}"#)?;
    }
    write!(out, "]}}")
}

fn rewards(model: &impl Model, choice: Choice) -> Vec<String> {
    earnings(model, choice).map(|(name, amount)| assignment(name, &number(&amount))).collect()
}

fn assignment(name: &str, value: &str) -> String {
    format!(r#"{{"ref":"{name}","value":{value}}}"#)
}

/// Written by hand, as serde_json's numbers end at 64 bits. Storm reads an integer of 64 bits as a
/// negative one, and a much longer one as infinite in doubles, so those get exponents.
fn number(number: &Fraction) -> String {
    let Fraction { numerator, denominator } = number;
    let [left, right] = match number.bits() {
        64.. => number.scaled(),
        _ if denominator.is_one() => return numerator.to_string(),
        _ => [numerator.to_string(), denominator.to_string()],
    };
    format!(r#"{{"op":"/","left":{left},"right":{right}}}"#)
}
