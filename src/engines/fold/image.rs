//! Proposes a cone for the image of a cone. It adds enough slack for the certifier to accept it.

use super::automaton::Node;
use crate::semantics::modes::cone::{Cone, WIDEST, pairs};
use crate::semantics::modes::transfer::{Transfer, words};

/// Each cap is raised by this factor, which is far more than the rounding errors of checking it.
const SLACK: f64 = 1.0 + 1e-12;
/// Caps stay between this and its inverse, or are infinite, which keeps their products finite.
const LARGEST: f64 = 1e60;
/// Up to this many coordinates, every pair of them gets a cap. With more, only neighbours do.
const ALL_PAIRS: usize = 16;
/// Up to this many coordinates, each is tried as the centre of a star of caps.
const ALL_PIVOTS: usize = 5;
/// Up to this many coordinates, the vertices of a cone are enumerated.
const FEW: usize = 4;
/// Vertices are enumerated only if every cap and probability is within this factor of 1, so that nothing
/// overflows.
const MODERATE: f64 = 1e30;

/// The work of finding this many images of a node's beliefs.
pub(super) fn work(node: &Node, images: usize) -> usize {
    let size = node.beliefs.cone().size();
    let words = node.beliefs.point().map_or(0, words);
    let pairs = match size {
        ..=ALL_PAIRS => size * size - size,
        _ if size <= WIDEST => size,
        _ => 0,
    };
    10 + images * (10 + size * (pairs + words * (8 + words / 8)) + 3 * pairs)
}

/// A cone that should hold the image of `cone` under `transfer`.
pub(super) fn image(cone: &Cone, transfer: &Transfer) -> Cone {
    if transfer.row_bounds(0, 0).is_none() {
        return Cone::all(transfer.rows);
    }
    let listed = caps_at_vertices(cone, transfer);
    Cone::new(transfer.rows, |i, j| match transfer.row_bounds(j, i) {
        Some((bottom, top)) if transfer.rows <= ALL_PAIRS || i.abs_diff(j) == 1 => {
            let cap = listed
                .as_ref()
                .map_or_else(|| Quotient { cone, top, bottom }.cap(), |caps| caps[i][j]);
            let cap = (cap * SLACK).max(1.0 / LARGEST);
            transfer.inherited_cap(cone, i, j).min(if cap <= LARGEST { cap } else { f64::INFINITY })
        }
        _ => f64::INFINITY,
    })
}

/// One number for each vertex of the cone that a spanning tree of caps defines.
type Lanes = [f64; 1 << (FEW - 1)];
type Square = [[f64; FEW]; FEW];

/// The result of [`Quotient::cap`] for every pair of rows at once, if the cone is small and bounded.
/// Mapping all vertices of each tree needs no branching, and so is several times as fast as searching
/// among them.
fn caps_at_vertices(cone: &Cone, transfer: &Transfer) -> Option<Square> {
    let (size, rows) = (cone.size(), transfer.rows);
    if !(3..=FEW).contains(&size) || rows > FEW {
        return None;
    }
    // For each pair of coordinates, the least and the greatest odds.
    let (mut odds, mut matrix) = ([[[0.0; 2]; FEW]; FEW], [[0.0; FEW]; FEW]);
    for (i, j) in pairs(size) {
        let cap = Some(cone.cap(i, j)).filter(|cap| (1.0 / MODERATE..MODERATE).contains(cap))?;
        (odds[i][j][1], odds[j][i][0]) = (cap, 1.0 / cap);
    }
    for (row, entries) in matrix.iter_mut().enumerate().take(rows) {
        entries[..size].copy_from_slice(transfer.row_bounds(row, row)?.1);
    }
    if matrix.as_flattened().iter().any(|&entry| 0.0 < entry && entry < 1.0 / MODERATE) {
        return None;
    }
    let mut caps = [[f64::INFINITY; FEW]; FEW];
    let mut vertices = [[1.0; _]; FEW];
    for k in 1..size {
        vertices[k] = product(vertices[k - 1], ends(odds[k][k - 1], k - 1));
    }
    lower_caps(&mut caps, &matrix, &vertices);
    for pivot in 0..size {
        vertices[pivot] = [1.0; _];
        for (edge, k) in (0..size).filter(|&k| k != pivot).enumerate() {
            vertices[k] = ends(odds[k][pivot], edge);
        }
        lower_caps(&mut caps, &matrix, &vertices);
    }
    Some(caps)
}

/// The odds along one edge of the tree, at each vertex. Bit `edge` of a vertex's number picks the least
/// or the greatest odds.
#[inline]
fn ends([a, b]: [f64; 2], edge: usize) -> Lanes {
    match edge {
        0 => [a, b, a, b, a, b, a, b],
        1 => [a, a, b, b, a, a, b, b],
        _ => [a, a, a, a, b, b, b, b],
    }
}

#[inline]
fn product(mut lanes: Lanes, factors: Lanes) -> Lanes {
    for (lane, factor) in lanes.iter_mut().zip(&factors) {
        *lane *= factor;
    }
    lanes
}

/// Lowers each cap to the greatest odds among the images of the vertices.
fn lower_caps(caps: &mut Square, matrix: &Square, vertices: &[Lanes; FEW]) {
    let mut images: [Lanes; FEW] = [[0.0; _]; FEW];
    for (image, row) in images.iter_mut().zip(matrix) {
        for (entry, coordinate) in row.iter().zip(vertices) {
            for (sum, lane) in image.iter_mut().zip(coordinate) {
                *sum += entry * lane;
            }
        }
    }
    // Unlike `f64::max`, this is one vector instruction.
    let max = |a: f64, b: f64| if a > b { a } else { b };
    for (j, mut inverse) in images.into_iter().enumerate() {
        for lane in &mut inverse {
            *lane = lane.recip();
        }
        for (&top, caps) in images.iter().zip(&mut *caps) {
            let [a, b, c, d, e, f, g, h] = product(top, inverse);
            let most = max(max(max(a, c), max(e, g)), max(max(b, d), max(f, h)));
            caps[j] = caps[j].min(most);
        }
    }
}

/// The numerator and the denominator of a [`Quotient`] at one vertex.
#[derive(Clone, Copy)]
struct Terms {
    top: f64,
    bottom: f64,
}

/// The quotient of two linear functions on a cone.
struct Quotient<'a> {
    cone: &'a Cone,
    top: &'a [f64],
    bottom: &'a [f64],
}

impl Quotient<'_> {
    /// An upper bound on the quotient. Keeping only the caps of a spanning tree of the coordinates gives
    /// a wider cone, on which the maximum is easy to find. The best of a chain and some stars is taken.
    fn cap(&self) -> f64 {
        let size = self.top.len();
        let mut best = maximum(f64::INFINITY, |level| self.chain(level));
        let mut try_pivot = |pivot| best = maximum(best, |level| self.star(level, pivot));
        if size > ALL_PIVOTS {
            let heaviest = |row: &[f64]| (0..size).max_by(|&a, &b| row[a].total_cmp(&row[b]));
            [self.top, self.bottom].into_iter().filter_map(heaviest).for_each(try_pivot);
        } else if size > 2 {
            (0..size).for_each(&mut try_pivot);
        }
        best
    }

    /// Both functions at the vertex that maximises `top − level · bottom` under the caps between neighbours.
    fn chain(&self, level: f64) -> Terms {
        let last = self.top.len() - 1;
        let mut tail = Terms { top: self.top[last], bottom: self.bottom[last] };
        for k in (0..last).rev() {
            let ratio = self.ratio(tail.top > level * tail.bottom, k + 1, k);
            if ratio == f64::INFINITY {
                return tail;
            }
            tail = Terms {
                top: self.top[k] + ratio * tail.top,
                bottom: self.bottom[k] + ratio * tail.bottom,
            };
        }
        tail
    }

    /// Both functions at the vertex that maximises `top − level · bottom` under the caps between `pivot`
    /// and each other coordinate.
    fn star(&self, level: f64, pivot: usize) -> Terms {
        let mut sum = Terms { top: 0.0, bottom: 0.0 };
        for (k, (&top, &bottom)) in self.top.iter().zip(self.bottom).enumerate() {
            let ratio = self.ratio(top > level * bottom, k, pivot);
            if ratio == f64::INFINITY {
                return Terms { top, bottom };
            }
            sum = Terms { top: sum.top + ratio * top, bottom: sum.bottom + ratio * bottom };
        }
        sum
    }

    /// The greatest or the least that `b[k] / b[unit]` can be.
    #[inline]
    fn ratio(&self, greatest: bool, k: usize, unit: usize) -> f64 {
        if greatest { self.cone.cap(k, unit) } else { 1.0 / self.cone.cap(unit, k) }
    }
}

/// The greatest quotient at any vertex, by Dinkelbach's iteration, or `best` if that is less.
fn maximum(best: f64, vertex: impl Fn(f64) -> Terms) -> f64 {
    let mut level = if best.is_finite() { best } else { 0.0 };
    for turn in 0..16 {
        let Terms { top, bottom } = vertex(level);
        if turn > 0 && top <= level * bottom && top.is_finite() {
            return level;
        }
        level = if top == 0.0 { 0.0 } else { top / bottom * (1.0 + 1e-14) };
        if level >= best || level.is_nan() {
            break;
        }
    }
    best
}
