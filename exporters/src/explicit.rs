//! PRISM's explicit files. Only its exact engine reads fractions in them.

use std::io::{self, Write};

use crate::model::{all_choices, observation_count};
use crate::row::{self, Row};
use crate::{Choice, Error, Fraction, Kind, Model, Out, Part};

pub(crate) fn write(
    model: &impl Model,
    part: Part,
    fractions: bool,
    out: &mut Out,
) -> Result<(), Error> {
    match part {
        Part::Main => write_transitions(model, fractions, out),
        Part::Labels => Ok(write_labels(model, out)?),
        Part::States => Ok(write_states(model, out)?),
        Part::Rewards(structure) => write_rewards(model, structure, fractions, out),
    }
}

fn write_number(number: Fraction, fractions: bool, out: &mut Out) -> Result<(), Error> {
    if fractions {
        number.reduced().write(out)?
    } else {
        write!(out, "{:?}", number.to_double()?)?
    }
    Ok(())
}

fn write_transitions(model: &impl Model, fractions: bool, out: &mut Out) -> Result<(), Error> {
    let (schema, states, (choices, entries)) = (model.schema(), model.states(), row::count(model));
    match schema.kind {
        Kind::Chain => writeln!(out, "{states} {entries}")?,
        Kind::Mdp => writeln!(out, "{states} {choices} {entries}")?,
        Kind::Pomdp => {
            writeln!(out, "{states} {choices} {entries} {}", observation_count(model))?;
            writeln!(out, "- - 0 - {}", model.observation(0))?;
        }
    }
    let mut row = Row::default();
    for choice @ Choice { state, index } in all_choices(model) {
        let action = &schema.actions[model.action(choice)];
        for entry in row.of(model, choice) {
            match schema.kind {
                Kind::Chain => write!(out, "{state} {} ", entry.target())?,
                Kind::Mdp | Kind::Pomdp => write!(out, "{state} {index} {} ", entry.target())?,
            }
            write_number(entry.probability(model), fractions, out)?;
            match schema.kind {
                Kind::Chain => writeln!(out)?,
                Kind::Mdp => writeln!(out, " {action}")?,
                Kind::Pomdp => writeln!(out, " {} {action}", model.observation(entry.target()))?,
            }
        }
    }
    Ok(())
}

fn write_labels(model: &impl Model, out: &mut Out) -> io::Result<()> {
    const BUILT_IN: usize = 2;
    let labels = &model.schema().labels;
    write!(out, "0=\"init\" 1=\"deadlock\"")?;
    for (name, number) in labels.iter().zip(BUILT_IN..) {
        write!(out, " {number}=\"{name}\"")?;
    }
    for state in 0..model.states() {
        let own = (0..labels.len()).filter(|&label| model.has_label(state, label));
        let numbers = (state == 0).then_some(0).into_iter().chain(own.map(|own| own + BUILT_IN));
        for (place, number) in numbers.enumerate() {
            if place == 0 {
                write!(out, "\n{state}:")?;
            }
            write!(out, " {number}")?;
        }
    }
    writeln!(out)
}

fn write_states(model: &impl Model, out: &mut Out) -> io::Result<()> {
    let labels = &model.schema().labels;
    write!(out, "(s")?;
    labels.iter().try_for_each(|name| write!(out, ",is_{name}"))?;
    model.variables().iter().try_for_each(|variable| write!(out, ",{}", variable.name))?;
    for state in 0..model.states() {
        write!(out, ")\n{state}:({state}")?;
        (0..labels.len())
            .try_for_each(|label| write!(out, ",{}", model.has_label(state, label)))?;
        model.valuation(state).iter().try_for_each(|value| write!(out, ",{value}"))?;
    }
    writeln!(out, ")")
}

/// PRISM does not weight a branch's reward by its probability, so each branch gets the choice's whole reward.
fn write_rewards(
    model: &impl Model,
    structure: usize,
    fractions: bool,
    out: &mut Out,
) -> Result<(), Error> {
    let earning =
        || all_choices(model).filter(|&choice| !model.reward(choice, structure).is_zero());
    let (schema, states, mut row) = (model.schema(), model.states(), Row::default());
    writeln!(out, "# Reward structure \"{}\"", schema.rewards[structure])?;
    if schema.kind == Kind::Chain {
        write!(out, "{states} {}", earning().count())?;
    } else {
        let entries: usize = earning().map(|choice| row.of(model, choice).count()).sum();
        write!(out, "{states} {} {entries}", all_choices(model).count())?;
    }
    for choice @ Choice { state, index } in earning() {
        if schema.kind == Kind::Chain {
            write!(out, "\n{state} ")?;
            write_number(model.reward(choice, structure), fractions, out)?;
            continue;
        }
        for entry in row.of(model, choice) {
            write!(out, "\n{state} {index} {} ", entry.target())?;
            write_number(model.reward(choice, structure), fractions, out)?;
        }
    }
    Ok(writeln!(out)?)
}
