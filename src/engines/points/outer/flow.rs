//! How often the best controller of the outer model is at each point, which tells where its covers matter.

use std::collections::VecDeque;

use super::{Cover, Link, Outer, Pair};
use crate::engines::points::certificate::{Ceiling, positions};
use crate::engines::points::inner::Inner;
use crate::engines::points::problem::Scratch;

/// The share of the gap that may go through flow which is not passed on.
const NEGLECTED: f64 = 0.2;
/// A pair passes flow on again once it has got this share more.
const AGAIN: f64 = 0.1;
/// The most times that the average pair does so.
const PASSES: usize = 6;
/// Actions that differ by less than this share of the gap count as equally good.
const TIED: f64 = 1e-3;

#[derive(Clone, Copy, Default)]
struct Flow {
    /// What has been passed on.
    passed: f64,
    waiting: f64,
    queued: bool,
}

#[derive(Default)]
pub(crate) struct Flows {
    /// By point and action.
    flows: Vec<Flow>,
    /// The pairs that have any flow, in the order in which they got it.
    reached: Vec<Pair>,
    /// By point, the inner bound, and the round in which it was taken.
    lower: Vec<(f64, u32)>,
    round: u32,
    pub(super) scratch: Scratch,
}

impl Link {
    /// The cover that the flow follows.
    pub(super) fn followed(&self) -> Cover {
        if self.pending.length > 0 { self.pending } else { self.cover }
    }
}

impl Outer<'_> {
    /// The actions after a link that are within `tolerance` of the best. Without a discount, the best may well be to
    /// wait for ever, and its value comes from one that is as good.
    fn tied(&self, link: &Link, tolerance: f64) -> Vec<u32> {
        let terms = self.terms(link.followed());
        let value = |action| {
            terms.iter().map(|&(point, weight)| weight * self.value_of((point, action))).sum()
        };
        let values: Vec<f64> = (0..self.action_count(terms[0].0)).map(value).collect();
        let best = values.iter().copied().fold(f64::NEG_INFINITY, f64::max);
        let least = best - tolerance.max(0.0) * link.mass;
        (0..).zip(values).filter(|(_, value)| *value >= least).map(|(action, _)| action).collect()
    }
}

impl Flows {
    /// The inner bound at a point, as of this round.
    #[inline]
    pub(super) fn lower(&mut self, point: u32, outer: &Outer<'_>, inner: &Inner<'_>) -> f64 {
        if self.lower.get(point as usize).is_none_or(|known| known.1 != self.round) {
            self.lower.resize(outer.points.len(), (0.0, 0));
            let value = inner.best(outer.class(point), outer.belief(point), &mut self.scratch).1;
            self.lower[point as usize] = (value, self.round);
        }
        self.lower[point as usize].0
    }

    /// Pushes one unit from the start along the best actions, until what is left weighs little in the gap. Another
    /// starts at the pair that holds extrapolation back.
    pub fn compute(&mut self, outer: &mut Outer<'_>, inner: &Inner<'_>) {
        self.round += 1;
        self.reached.drain(..).for_each(|pair| self.flows[outer.slot(pair)] = Flow::default());
        self.flows.resize(outer.step_of.len(), Flow::default());
        let gap = (outer.value_at_start() - inner.value()).min(4.0 * outer.scale);
        let least = gap * NEGLECTED / (outer.size().1 + 100) as f64;
        let mut queue: VecDeque<Pair> = [(0, 0)].into_iter().chain(outer.slowest).collect();
        for &pair in &queue {
            self.lower(pair.0, outer, inner);
            self.flows[outer.slot(pair)] = Flow { passed: 0.0, waiting: 1.0, queued: true };
            self.reached.push(pair);
        }
        let (mut distinct, mut pushes) = (0, 0);
        while let Some(pair) = queue.pop_front() {
            let flow = &mut self.flows[outer.slot(pair)];
            let amount = std::mem::take(&mut flow.waiting);
            distinct += usize::from(flow.passed == 0.0);
            (flow.passed, flow.queued) = (flow.passed + amount, false);
            let mut push = |cover: Cover, action: u32, amount: f64| {
                self.scratch.work += 4 * u64::from(cover.length) + 4;
                for &(point, weight) in outer.terms(cover) {
                    let gap = outer.value_of((point, action)) - self.lower(point, outer, inner);
                    let flow = &mut self.flows[outer.slot((point, action))];
                    let more = amount * weight;
                    if gap > 0.0 && more > 0.0 {
                        if flow.waiting == 0.0 && flow.passed == 0.0 {
                            self.reached.push((point, action));
                        }
                        flow.waiting += more;
                        if !flow.queued
                            && flow.waiting * gap > least
                            && flow.waiting > AGAIN * flow.passed
                        {
                            flow.queued = true;
                            queue.push_back((point, action));
                        }
                    }
                }
            };
            match outer.step(pair).map(|step| &outer.links[positions(&step.links)]) {
                Some(links) if outer.problem.is_discounted() => {
                    links.iter().for_each(|link| push(link.followed(), link.next, amount));
                }
                Some(links) => {
                    for link in links {
                        let tied = outer.tied(link, TIED * gap);
                        let share = amount / tied.len() as f64;
                        tied.into_iter().for_each(|action| push(link.followed(), action, share));
                    }
                }
                None => push(outer.points[pair.0 as usize].cover, pair.1, amount),
            }
            pushes += 1;
            if pushes > PASSES * distinct + 100 {
                break;
            }
        }
        outer.work += std::mem::take(&mut self.scratch.work);
    }

    /// The pairs that the flow has passed, with how much.
    pub(super) fn pairs(&self, outer: &Outer<'_>) -> Vec<(Pair, f64)> {
        let flows = self.reached.iter().map(|&pair| (pair, self.flows[outer.slot(pair)]));
        flows
            .filter(|(_, flow)| flow.passed > 0.0)
            .map(|(pair, flow)| (pair, flow.passed + flow.waiting))
            .collect()
    }

    /// The points that the flow has passed, with how much of the gap goes through them.
    pub fn points(&self, outer: &Outer<'_>) -> Vec<(u32, f64)> {
        let share = |(pair, flow): (Pair, f64)| {
            (pair.0, flow * (outer.value_of(pair) - self.lower[pair.0 as usize].0))
        };
        self.pairs(outer).into_iter().filter(|(pair, _)| pair.0 > 0).map(share).collect()
    }
}
