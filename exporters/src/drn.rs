//! Storm's direct encoding. Storm reduces fractions as it reads them, so no gcd is spent here.

use std::io::{self, Write};

use crate::fraction::write_integer;
use crate::model::{choices_of, labels_of, observation_count, unearned};
use crate::{Choice, Kind, Model, Out, one_line};

pub(crate) fn write(model: &impl Model, out: &mut Out) -> io::Result<()> {
    let (schema, states) = (model.schema(), model.states());
    let is_unused = |label| !(0..states).rev().any(|state| model.has_label(state, label));
    let unused: Vec<_> = (0..schema.labels.len())
        .filter(|&label| is_unused(label))
        .map(|label| schema.labels[label].as_str())
        .collect();
    let spare = usize::from(!unused.is_empty() || unearned(model).next().is_some());
    let choices: usize = (0..states).map(|state| model.choices(state)).sum();

    for line in &schema.comments {
        writeln!(out, "// {}", one_line(line))?;
    }
    writeln!(out, "@type: {}", schema.kind.keyword().to_uppercase())?;
    writeln!(out, "@value_type: rational\n@parameters\n")?;
    writeln!(out, "@reward_models\n{}", schema.rewards.join(" "))?;
    writeln!(out, "@nr_states\n{}\n@nr_choices\n{}\n@model", states + spare, choices + spare)?;
    (0..states).try_for_each(|state| write_state(model, state, out))?;
    if spare > 0 { write_spare(model, &unused, out) } else { Ok(()) }
}

/// Writes an unreachable state that has the otherwise unused labels, and a reward in every structure. Storm does not
/// know a label or a structure that no state has.
fn write_spare(model: &impl Model, labels: &[&str], out: &mut Out) -> io::Result<()> {
    let (schema, state) = (model.schema(), model.states());
    writeln!(out, "// No run gets here. Storm knows only labels and rewards that some state has.")?;
    write!(out, "state {state}")?;
    if schema.kind == Kind::Pomdp {
        write!(out, " {{{}}}", observation_count(model))?;
    }
    let ones = vec!["1"; schema.rewards.len()].join(", ");
    let ones = if ones.is_empty() { ones } else { format!(" [{ones}]") };
    let [own, actions] = if schema.kind == Kind::Chain { [&*ones, ""] } else { ["", &*ones] };
    let labels: String = labels.iter().map(|label| format!(" {label}")).collect();
    writeln!(out, "{own}{labels}\n\taction {}{actions}\n\t\t0 : 1", schema.actions[0])
}

fn write_state(model: &impl Model, state: usize, out: &mut Out) -> io::Result<()> {
    let schema = model.schema();
    out.write_all(b"state ")?;
    write_integer(state, out)?;
    match schema.kind {
        Kind::Chain => write_rewards(model, Choice { state, index: 0 }, out)?,
        Kind::Mdp => {}
        Kind::Pomdp => write!(out, " {{{}}}", model.observation(state))?,
    }
    if state == 0 {
        out.write_all(b" init")?;
    }
    for label in labels_of(model, state) {
        out.write_all(b" ")?;
        out.write_all(label.as_bytes())?;
    }
    for choice in choices_of(model, state) {
        out.write_all(b"\n\taction ")?;
        out.write_all(schema.actions[model.action(choice)].as_bytes())?;
        if schema.kind != Kind::Chain {
            write_rewards(model, choice, out)?;
        }
        for branch in 0..model.branches(choice) {
            out.write_all(b"\n\t\t")?;
            write_integer(model.target(choice, branch), out)?;
            out.write_all(b" : ")?;
            model.probability(choice, branch).write(out)?;
        }
    }
    out.write_all(b"\n")
}

#[inline]
fn write_rewards(model: &impl Model, choice: Choice, out: &mut Out) -> io::Result<()> {
    let structures = model.schema().rewards.len();
    for structure in 0..structures {
        out.write_all(if structure == 0 { b" [" } else { b", " })?;
        model.reward(choice, structure).write(out)?;
    }
    if structures > 0 { out.write_all(b"]") } else { Ok(()) }
}
