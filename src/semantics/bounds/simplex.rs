//! The greatest expectation of a function, over the beliefs that satisfy linear constraints.

use dashu_ratio::RBig;

use super::Analyser;

/// A function of the state, as the list of its values in all states.
pub(super) type Function = Vec<RBig>;

impl Analyser<'_> {
    /// An upper bound on Ex(f) over the beliefs that have Ex(g) ≥ 0 for each of the constraints g.
    ///
    /// For any multipliers λ ≥ 0, Ex(f) ≤ Ex(f + Σ λ g), which is at most the greatest value of f + Σ λ g.
    /// So the result holds whatever multipliers the simplex method proposes.
    pub(super) fn maximum(&self, f: &Function, constraints: &[Function]) -> RBig {
        let multipliers = self.multipliers(f, constraints).unwrap_or_default();
        let terms = || multipliers.iter().zip(constraints).filter(|it| *it.0 > RBig::ZERO);
        let lagrangian =
            |state: usize| terms().fold(f[state].clone(), |sum, (by, g)| sum + by * &g[state]);
        (0..f.len()).map(lagrangian).max().unwrap_or_default()
    }

    /// The dual solution of the linear program that maximises Ex(f) over masses that add up to at most 1, by the
    /// simplex method with Bland's rule. These multipliers are optimal if the maximum is not negative.
    fn multipliers(&self, f: &Function, constraints: &[Function]) -> Option<Vec<RBig>> {
        let (states, count) = (f.len(), constraints.len() + 1);
        // Each row of the tableau has the coefficients of the masses, those of the slack variables, and the right
        // side. The last row is the objective.
        let negated = |g: &Function| g.iter().map(|value| -value).collect();
        let mut rows: Vec<Function> = constraints.iter().map(negated).collect();
        rows.extend([vec![RBig::ONE; states], negated(f)]);
        for (index, row) in rows.iter_mut().enumerate() {
            row.extend((0..count).map(|slack| RBig::from(u8::from(slack == index))));
            row.push(u8::from(index + 1 == count).into());
        }
        let (mut basis, right): (Vec<usize>, _) =
            ((states..states + count).collect(), states + count);
        while let Some(column) = rows[count][..right].iter().position(|cost| *cost < RBig::ZERO) {
            self.spend(rows.len() * right)?;
            let limiting = (0..count).filter(|&row| rows[row][column] > RBig::ZERO);
            let leaving =
                limiting.min_by_key(|&row| (&rows[row][right] / &rows[row][column], basis[row]))?;
            let pivot: Function =
                rows[leaving].iter().map(|it| it / &rows[leaving][column]).collect();
            for row in rows.iter_mut().filter(|row| !row[column].is_zero()) {
                let factor = row[column].clone();
                row.iter_mut().zip(&pivot).for_each(|(entry, by)| *entry -= &factor * by);
            }
            (rows[leaving], basis[leaving]) = (pivot, column);
        }
        Some(rows[count][states..states + constraints.len()].to_vec())
    }
}
