//! What each name stands for while lowering, to the controller and in the actual world.

use std::ops::Index;
use std::rc::Rc;

use hashbrown::HashMap;

use super::integer::Integer;
use super::places::{Array, ConstantTable};
use crate::lang::core::Quantity;

#[derive(Clone, Debug)]
pub(super) enum Meaning {
    Variable(Rc<Array>),
    Symbol(u64),
    /// A number, or an expression of free constants with this many nodes.
    Constant(Quantity, usize),
    Table(Rc<ConstantTable>),
    Local(Local),
    /// A declared constant that has not been given a meaning yet.
    Undefined,
    /// An error about the name has been reported.
    Faulty,
}

/// The name that a `for`, a `choose` or a reduction binds.
#[derive(Clone, Debug)]
pub(super) struct Local {
    pub number: Integer,
    /// Whether a `for` or a `choose` binds the local. It then counts as a variable, even where unrolling makes its
    /// number known.
    pub of_statement: bool,
}

/// Whose expression is being lowered. Without actual values, every expression is the controller's.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Side {
    #[default]
    Controller,
    World,
}

/// The meanings of names, as seen from the current side.
#[derive(Default)]
pub(super) struct Meanings {
    pub side: Side,
    /// The controller's meanings. The world shares those of the names that are not in `actual`.
    believed: HashMap<Rc<str>, Meaning>,
    /// The names that mean something else in the world: hidden variables, and constants that
    /// depend on an actual value. An entry is `None` until the name is declared or first read.
    actual: HashMap<Rc<str>, Option<Meaning>>,
}

impl Meanings {
    /// Lets the world have a meaning of its own for a name.
    pub fn separate(&mut self, name: Rc<str>) {
        self.actual.insert(name, None);
    }

    /// Whether the current side gives the name its meaning, and does not take it from the other side.
    pub fn is_own(&self, name: &str) -> bool {
        self.side == Side::Controller || self.actual.contains_key(name)
    }

    pub fn get(&self, name: &str) -> Option<&Meaning> {
        match self.side {
            Side::World if let Some(meaning) = self.actual.get(name) => meaning.as_ref(),
            _ => self.believed.get(name),
        }
    }

    /// Gives a name a meaning, and returns the one that it had.
    pub fn insert(&mut self, name: Rc<str>, meaning: Meaning) -> Option<Meaning> {
        match self.side {
            Side::World if let Some(slot) = self.actual.get_mut(&name) => slot.replace(meaning),
            _ => self.believed.insert(name, meaning),
        }
    }

    pub fn reserve(&mut self, names: usize) {
        self.believed.reserve(names);
    }

    /// The controller's meanings, in no particular order.
    pub fn believed(&self) -> impl Iterator<Item = (&Rc<str>, &Meaning)> {
        self.believed.iter()
    }
}

impl Index<&str> for Meanings {
    type Output = Meaning;

    fn index(&self, name: &str) -> &Meaning {
        self.get(name).expect("every declared name has a meaning")
    }
}
