//! Graphviz: a box for each state, and a point for each choice where there are several.

use std::io::{self, Write};

use serde_json::Value;

use crate::model::{choices_of, earnings, labels_of};
use crate::{Choice, Kind, Model, Out, one_line};

pub(crate) fn write(model: &impl Model, out: &mut Out) -> io::Result<()> {
    writeln!(out, "digraph model {{")?;
    writeln!(
        out,
        "  graph [label={}, labelloc=t, labeljust=l];",
        quoted(&model.schema().comments)
    )?;
    writeln!(out, "  node [shape=box, style=rounded];\n  s0 [penwidth=2];")?;
    (0..model.states()).try_for_each(|state| write_state(model, state, out))?;
    writeln!(out, "}}")
}

fn write_state(model: &impl Model, state: usize, out: &mut Out) -> io::Result<()> {
    let schema = model.schema();
    let mut title = state.to_string();
    if schema.kind == Kind::Pomdp {
        title += &format!(" (seen as {})", model.observation(state));
    }
    title.extend(labels_of(model, state).map(|label| format!(" [{label}]")));
    let mut lines = [vec![title], model.caption(state)].concat();
    if model.choices(state) == 1 {
        let choice = Choice { state, index: 0 };
        lines.extend(rewards(model, choice));
        writeln!(out, "  s{state} [label={}];", quoted(&lines))?;
        return write_branches(model, choice, &format!("s{state}"), out);
    }
    writeln!(out, "  s{state} [label={}];", quoted(&lines))?;
    for choice in choices_of(model, state) {
        let point = format!("s{state}_{}", choice.index);
        let mut lines = vec![schema.actions[model.action(choice)].clone()];
        lines.extend(rewards(model, choice));
        writeln!(out, "  {point} [shape=point];")?;
        writeln!(out, "  s{state} -> {point} [label={}, arrowhead=none];", quoted(&lines))?;
        write_branches(model, choice, &point, out)?;
    }
    Ok(())
}

fn write_branches(model: &impl Model, choice: Choice, from: &str, out: &mut Out) -> io::Result<()> {
    let mut signals = model.signals(choice).into_iter();
    for branch in 0..model.branches(choice) {
        let probability = model.probability(choice, branch).reduced().to_brief();
        let label = match signals.next().unwrap_or_default() {
            Value::Null => probability,
            Value::String(seen) => format!("saw {seen}: {probability}"),
            seen => format!("saw {seen}: {probability}"),
        };
        let target = model.target(choice, branch);
        writeln!(out, "  {from} -> s{target} [label={}];", quoted(&[label]))?;
    }
    Ok(())
}

fn rewards(model: &impl Model, choice: Choice) -> impl Iterator<Item = String> {
    earnings(model, choice).map(|(name, amount)| format!("{name} += {}", amount.to_brief()))
}

/// Lines flush left. Graphviz reads backslashes and HTML entities even in plain strings.
fn quoted(lines: &[String]) -> String {
    let escape = |line: &String| {
        one_line(line).replace('\\', r"\\").replace('"', "\\\"").replace('&', "&amp;") + r"\l"
    };
    format!("\"{}\"", lines.iter().map(escape).collect::<String>())
}
