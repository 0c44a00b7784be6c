//! Splits the queries of an instance into parts, each of which is answered from a program of its own.

use indexmap::IndexMap;

use super::Instance;
use super::instance::{LeftOut, Queries};
use super::worlds::when::When;
use crate::base::diagnostic::Diagnostics;
use crate::lang::check::Properties;
use crate::lang::core::Temporal;

/// Some queries of an instance at one point. They are about one world.
pub(super) struct Part {
    /// It has no `when`, and is no sweep.
    pub instance: Instance,
    /// For each of its queries, the position among those of the whole.
    pub positions: Vec<usize>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Grouping {
    ByWorld,
    /// Also apart are each property, and each query about time but an average. A program for one of these ends as soon
    /// as that is decided, and has no flags for the others, so it can be far smaller than one for all.
    ForEngines,
}

/// Queries with the same key share a part.
#[derive(PartialEq, Eq, Hash)]
struct Key {
    /// The values after `when`, without spaces.
    world: Option<String>,
    /// The position of a query that is alone.
    alone: Option<usize>,
}

impl Instance {
    pub(super) fn has_parts(&self, grouping: Grouping) -> bool {
        self.queries.has_when() || self.groups(grouping).len() > 1
    }

    /// The positions of each part's queries, in the order in which the parts first occur.
    fn groups(
        &self,
        grouping: Grouping,
    ) -> IndexMap<Key, Vec<usize>, hashbrown::DefaultHashBuilder> {
        let (texts, mut groups) = (self.queries.texts(), IndexMap::<_, Vec<_>, _>::default());
        for (position, query) in self.core().queries.iter().enumerate() {
            let text = texts.get(position);
            let is_watched =
                query.temporal().is_some_and(|it| !matches!(it.item, Temporal::Average(_)));
            let is_alone = text.is_none() || is_watched && grouping == Grouping::ForEngines;
            let world = text.and_then(|it| When::of(it).values).map(|it| it.replace(' ', ""));
            groups
                .entry(Key { world, alone: is_alone.then_some(position) })
                .or_default()
                .push(position);
        }
        groups
    }

    pub(super) fn parts(&self, point: usize, grouping: Grouping) -> Result<Vec<Part>, Diagnostics> {
        let (texts, groups) = (self.queries.texts(), self.groups(grouping));
        let part = |(key, positions): (&Key, &Vec<usize>)| {
            let asked = Vec::from_iter(
                positions.iter().map_while(|&at| texts.get(at)).map(|it| When::of(it)),
            );
            // A position past the last property leaves out all of them, and keeps the constants that come with them.
            let only =
                positions[0].checked_sub(texts.len()).unwrap_or(self.core().properties.len());
            let shares_world = groups.keys().filter(|it| it.world == key.world).count() > 1;
            let is_partial =
                self.queries.left_out == LeftOut::Any || self.settings.has_actual() || shares_world;
            let queries = Queries {
                queries: asked.iter().map(|it| it.query.to_owned()).collect(),
                properties: Properties { only: Some(only), ..self.queries.properties.clone() },
                left_out: if is_partial { LeftOut::Any } else { LeftOut::OtherWorlds },
                has_policy: self.queries.has_policy,
                ..Queries::default()
            };
            let actual = asked.first().map(When::settings).transpose()?.unwrap_or_default();
            let instance = self.asking(self.settings.at(point).overridden(&actual), queries)?;
            Ok(Part { instance, positions: positions.clone() })
        };
        groups.iter().map(part).collect()
    }
}

/// The items of all parts, each at its position.
pub(super) fn in_order<T>(mut items: Vec<(usize, T)>) -> Vec<T> {
    items.sort_by_key(|&(position, _)| position);
    items.into_iter().map(|(_, item)| item).collect()
}
