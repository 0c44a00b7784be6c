//! The identifiers that the program's names get. A prefix keeps each from being a keyword of a tool.

use hashbrown::HashMap;
use pblimp_exporters::Names;

use crate::lang::core::Program;
use crate::semantics::flow::{Flow, Instruction, Location};

/// `v_NAME` for each variable, such as `v_known_2` for `known[2]`. In a clash, a name that needed no respelling keeps
/// its identifier.
pub(super) fn variables(program: &Program) -> Vec<String> {
    let mut order: Vec<_> = program.variables.iter().enumerate().collect();
    order.sort_by_key(|(_, variable)| (variable.auxiliary, plain(&variable.name) != variable.name));
    let (mut taken, mut names) = (Names::default(), vec![String::new(); order.len()]);
    for (at, variable) in order {
        names[at] = taken.add(&format!("v_{}", plain(&variable.name)));
    }
    names
}

/// `k_NAME` for each symbol.
pub(super) fn symbols(program: &Program) -> Vec<String> {
    let mut taken = Names::default();
    program.symbols.iter().map(|name| taken.add(&format!("k_{name}"))).collect()
}

/// Replaces the punctuation in a name, such as that of an array element, of an option like `i=-1`, or of a variable
/// that lowering added.
fn plain(name: &str) -> String {
    let name = name.replace(']', "").replace('-', "m");
    name.replace(|each: char| each.is_ascii() && !each.is_ascii_alphanumeric(), "_")
}

/// `step`, and `a_NAME` for each option of a `choose`.
pub(super) struct Actions {
    pub names: Vec<String>,
    /// For each location, the action of each option.
    options: Vec<Vec<usize>>,
}

impl Actions {
    pub fn new(flow: &Flow) -> Self {
        let (mut identifiers, mut known) = (Names::default(), HashMap::new());
        let mut names = vec![identifiers.add("step")];
        let mut options = vec![Vec::new(); flow.nodes.len()];
        for (node, actions) in flow.nodes.iter().zip(&mut options).rev() {
            let Instruction::Choose { options } = &node.instruction else { continue };
            actions.extend(options.iter().map(|(name, _)| {
                *known.entry(name).or_insert_with(|| {
                    names.push(identifiers.add(&format!("a_{}", plain(name))));
                    names.len() - 1
                })
            }));
        }
        Self { names, options }
    }

    pub fn at(&self, location: Location, option: usize) -> usize {
        self.options[location.index()].get(option).copied().unwrap_or(0)
    }
}
