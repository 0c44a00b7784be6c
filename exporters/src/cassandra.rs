//! Cassandra's `.pomdp` format, for pomdp-solve and SARSOP.
//!
//! It has no fractions, and some readers take no exponent, so numbers are doubles written out as decimals.

use std::io::Write;

use dashu_int::UBig;

use crate::model::choices_of;
use crate::row::Row;
use crate::{Discounted, Error, Format, Fraction, Model, Names, Out, one_line};

/// The words of the format, which no name may be.
const RESERVED: &str = "discount values states actions observations T O R uniform identity \
    reward cost start include exclude reset";

pub(crate) fn write(model: &impl Model, problem: &Discounted, out: &mut Out) -> Result<(), Error> {
    let (schema, states) = (model.schema(), model.states());
    let has_all_actions =
        |state| choices_of(model, state).map(|it| model.action(it)).eq(0..schema.actions.len());
    if schema.rewards.len() != 1 || !(0..states).all(has_all_actions) {
        return Err(Error::Unsupported(Format::Pomdp));
    }
    let actions = names(&schema.actions);
    // pomdp-solve crashes on a model with one observation, so that gets a second one which never occurs.
    let unused = (problem.observations.len() == 1).then(|| "never".to_owned());
    let observations = names(&[&problem.observations, unused.as_slice()].concat());

    for line in &schema.comments {
        writeln!(out, "# {}", one_line(line))?;
    }
    // The value depends on the digits of 1 - discount, which a double close to 1 would lose.
    let ends = [problem.discount.clone(), problem.discount.complement()];
    writeln!(out, "discount: {}", distribution(ends.into_iter().enumerate())?[0].1)?;
    writeln!(out, "values: {}", if problem.has_costs { "cost" } else { "reward" })?;
    writeln!(out, "states: {states}\nactions: {}", actions.join(" "))?;
    writeln!(out, "observations: {}", observations.join(" "))?;
    let (chances, mut start) = (distribution(problem.start.iter().cloned())?, vec!["0.0"; states]);
    chances.iter().for_each(|(state, chance)| start[*state] = chance);
    writeln!(out, "start: {}", start.join(" "))?;

    let mut row = Row::default();
    for state in 0..states {
        let caption = [vec![format!("State {state}")], model.caption(state)].concat();
        writeln!(out, "\n# {}", one_line(&caption.join(": ")))?;
        for (choice, action) in choices_of(model, state).zip(&actions) {
            for (seen, chance) in distribution(model.sensor(choice.index, state))? {
                writeln!(out, "O: {action} : {state} : {} {chance}", observations[seen])?;
            }
            let targets = row.of(model, choice).map(|it| (it.target(), it.probability(model)));
            for (target, chance) in distribution(targets)? {
                writeln!(out, "T: {action} : {state} : {target} {chance}")?;
            }
            let reward = model.reward(choice, 0);
            if !reward.is_zero() {
                writeln!(out, "R: {action} : {state} : * : * {}", decimal(reward.to_double()?))?;
            }
        }
    }
    Ok(())
}

/// Respells each wish as a valid name of the format, with no two the same. In a clash, a wish that is already valid
/// keeps its name.
fn names(wishes: &[String]) -> Vec<String> {
    let spell = |letter: char| match letter {
        '=' => "_".to_owned(),
        'a'..='z' | 'A'..='Z' | '0'..='9' | '_' | '-' => letter.to_string(),
        _ => format!("u{:04x}", u32::from(letter)),
    };
    let stem = |wish: &String| match wish.chars().map(spell).collect::<String>() {
        name if !name.starts_with(|first: char| first.is_ascii_alphabetic()) => {
            format!("is-{name}")
        }
        name if RESERVED.split_whitespace().any(|word| word == name) => name + "-",
        name => name,
    };
    let (mut names, mut taken) = (wishes.iter().map(stem).collect::<Vec<_>>(), Names::default());
    let mut order: Vec<_> = (0..wishes.len()).collect();
    order.sort_by_key(|&at| names[at] != wishes[at]);
    order.into_iter().for_each(|at| names[at] = taken.distinct(&names[at]));
    names
}

/// The shortest decimal that reads as this double, with a point and no exponent.
fn decimal(number: f64) -> String {
    let text = number.to_string();
    if text.contains('.') { text } else { text + ".0" }
}

/// The outcomes with their probabilities as decimals that add up to exactly 1. Each probability keeps the relative
/// precision of a double, however small it is. The greatest is 1 minus the sum of the others.
fn distribution(
    outcomes: impl IntoIterator<Item = (usize, Fraction)>,
) -> Result<Vec<(usize, String)>, Error> {
    let (mut written, mut greatest, mut most) = (Vec::new(), 0, 0.0);
    for (outcome, chance) in outcomes {
        let chance = chance.to_double()?;
        if chance > most {
            (greatest, most) = (written.len(), chance);
        }
        written.push((outcome, decimal(chance)));
    }
    // Each text is a digit, a point and the decimals.
    let others =
        || written.iter().enumerate().filter(|it| it.0 != greatest).map(|(_, it)| &it.1[2..]);
    let places = others().map(str::len).max().unwrap_or(1);
    let units =
        |decimals| format!("{decimals:0<places$}").parse::<UBig>().expect("these are digits");
    let rest = UBig::from(10_u8).pow(places) - others().map(units).sum::<UBig>();
    let digits = format!("{:0>1$}", rest.to_string(), places + 1);
    let decimals = digits[1..].trim_end_matches('0');
    written[greatest].1 = format!("{}.{decimals:0<1}", &digits[..1]);
    Ok(written)
}
