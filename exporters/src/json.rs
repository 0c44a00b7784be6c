//! JSON, a state to a line. Numbers are strings such as `"3/8"`, so that no parser rounds them.

use std::io::{self, Write};

use serde_json::{Value, json};

use crate::model::{choices_of, earnings, labels_of};
use crate::{Choice, Kind, Model, Out};

pub(crate) fn write(model: &impl Model, out: &mut Out) -> io::Result<()> {
    let schema = model.schema();
    let mut head = schema.fields.clone();
    head.insert("type".into(), json!(schema.kind.keyword()));
    head.insert("initial".into(), json!(0));
    head.insert("labels".into(), json!(schema.labels));
    head.insert("rewards".into(), json!(schema.rewards));
    writeln!(out, "{{")?;
    head.iter().try_for_each(|(key, value)| writeln!(out, "{}:{value},", json!(key)))?;
    writeln!(out, "\"states\":[")?;
    for state in 0..model.states() {
        out.write_all(if state == 0 { b"" } else { b",\n" })?;
        write_state(model, state, out)?;
    }
    writeln!(out, "\n]}}")
}

fn write_state(model: &impl Model, state: usize, out: &mut Out) -> io::Result<()> {
    let labels: Vec<_> = labels_of(model, state).collect();
    write!(out, r#"{{"id":{state},"labels":{},"#, json!(labels))?;
    if model.schema().kind == Kind::Pomdp {
        write!(out, r#""observation":{},"#, model.observation(state))?;
    }
    for (key, value) in model.fields(state) {
        write!(out, "{}:{value},", Value::String(key))?;
    }
    write!(out, r#""choices":["#)?;
    for choice in choices_of(model, state) {
        out.write_all(if choice.index == 0 { b"" } else { b"," })?;
        write_choice(model, choice, out)?;
    }
    write!(out, "]}}")
}

fn write_choice(model: &impl Model, choice: Choice, out: &mut Out) -> io::Result<()> {
    let action = &model.schema().actions[model.action(choice)];
    let rewards: Value =
        earnings(model, choice).map(|(name, amount)| (name, amount.to_string())).collect();
    write!(out, r#"{{"action":"{action}","rewards":{rewards},"transitions":["#)?;
    let mut signals = model.signals(choice).into_iter();
    for branch in 0..model.branches(choice) {
        write!(
            out,
            r#"{}{{"target":{},"probability":"{}","observation":{}}}"#,
            if branch == 0 { "" } else { "," },
            model.target(choice, branch),
            model.probability(choice, branch).reduced(),
            signals.next().unwrap_or_default(),
        )?;
    }
    write!(out, "]}}")
}
