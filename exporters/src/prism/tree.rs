//! Balanced decision trees over the state's number.

use std::io::{self, Write};
use std::ops::Range;

use crate::{Choice, Out};

/// A tree gets a new line for about this many leaves.
const LEAVES_PER_LINE: usize = 8;

/// A decision tree, stored as the first choice of each run of consecutive choices with equal values. Its value is
/// arbitrary for a state that has none of the choices.
pub(super) struct Tree(Vec<Choice>);

impl Tree {
    /// The choices are of ascending states, and there is at least one.
    pub fn new<T: PartialEq>(
        choices: impl Iterator<Item = Choice>,
        value: impl Fn(Choice) -> T,
    ) -> Self {
        let mut last = None;
        let starts_run = |&choice: &Choice| {
            let before = last.replace(value(choice));
            before != last
        };
        Self(choices.filter(starts_run).collect())
    }

    pub fn leaves(&self) -> usize {
        self.0.len()
    }

    /// The states of each run, where the last one goes on to `end`.
    pub fn ranges(&self, end: usize) -> impl Iterator<Item = Range<usize>> {
        let starts = self.0.iter().map(|choice| choice.state);
        starts.clone().zip(starts.skip(1).chain([end])).map(|(start, end)| start..end)
    }

    pub fn write(&self, leaf: &dyn Fn(Choice) -> String, out: &mut Out) -> io::Result<()> {
        write_runs(&self.0, leaf, out)
    }
}

fn write_runs(runs: &[Choice], leaf: &dyn Fn(Choice) -> String, out: &mut Out) -> io::Result<()> {
    if let [only] = runs {
        return out.write_all(leaf(*only).as_bytes());
    }
    let (low, high) = runs.split_at(runs.len() / 2);
    write!(out, "(s<{} ? ", high[0].state)?;
    write_runs(low, leaf, out)?;
    out.write_all(if runs.len() > LEAVES_PER_LINE { b"\n        : " } else { b" : " })?;
    write_runs(high, leaf, out)?;
    out.write_all(b")")
}
