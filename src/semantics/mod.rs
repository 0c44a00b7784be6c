//! What a core program means on explicit states: its control flow, its beliefs, and bounds that
//! follow from its text. The engines and the exports are built on this, and it knows none of them.

pub(crate) mod belief;
pub(crate) mod bounds;
pub(crate) mod flow;
pub(crate) mod minimise;
pub(crate) mod modes;
pub(crate) mod step;
pub(crate) mod true_state;
