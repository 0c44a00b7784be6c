//! An axis that takes any doubles. The axes of plotters can loop for ever on ranges that are tiny, empty or infinite.

use std::ops::Range;

use plotters::coord::ranged1d::{KeyPointHint, NoDefaultFormatting, Ranged, ValueFormatter};

use crate::base::digits;

/// An axis whose values are all smaller than `TINY` is drawn as for 0, and magnitudes are cut off at `HUGE`.
const TINY: f64 = 1e-300;
const HUGE: f64 = 1e300;
/// The share of the range that is left free at each end.
const MARGIN: f64 = 0.04;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Scale {
    Linear,
    /// Linear, with ticks only at whole numbers.
    Whole,
    Logarithmic,
}

impl Scale {
    fn apply(self, value: f64) -> f64 {
        match self {
            Self::Linear | Self::Whole => value,
            Self::Logarithmic => value.log10(),
        }
    }
}

/// An axis for plotters. It works in coordinates, which [`Axis::place`] makes from values.
#[derive(Clone, Copy, Debug)]
pub(super) struct Axis {
    scale: Scale,
    low: f64,
    high: f64,
    /// The distance between two ticks.
    step: f64,
}

impl Axis {
    /// An axis that holds those of the values that are finite on its scale.
    pub fn new(scale: Scale, values: impl Iterator<Item = f64>) -> Self {
        let values: Vec<_> = values.map(|value| scale.apply(value)).collect();
        let finite = values.iter().filter(|value| value.is_finite());
        let ends = finite.map(|value| value.clamp(-HUGE, HUGE)).map(|value| (value, value));
        let (mut low, mut high) = ends
            .reduce(|(low, high), (value, _)| (low.min(value), high.max(value)))
            .unwrap_or((0.0, 1.0));
        let size = low.abs().max(high.abs());
        if scale != Scale::Linear {
            (low, high) = (low.floor(), high.max(low.floor() + 1.0));
        } else if size < TINY {
            (low, high) = (0.0, 1.0);
        } else if high - low < 1e-6 * size {
            (low, high) = (low - size / 10.0, high + size / 10.0);
        } else if 0.0 < low && low < high / 4.0 {
            low = 0.0;
        }
        let rough =
            if scale == Scale::Linear { (high - low) / 6.0 } else { ((high - low) / 6.0).max(1.0) };
        let unit = 10_f64.powf(rough.log10().floor());
        let step =
            [1.0, 2.0, 5.0].into_iter().find(|multiple| multiple * unit >= rough).unwrap_or(10.0)
                * unit;
        let margin = MARGIN * (high - low);
        let headroom = if values.contains(&f64::INFINITY) { 4.0 * margin } else { margin };
        Self { scale, low: low - margin, high: high + headroom, step }
    }

    /// The coordinate of a value. One that is out of range lies on the border.
    pub fn place(self, value: f64) -> f64 {
        self.scale.apply(value).max(self.low).min(self.high)
    }

    /// How far along the axis a coordinate lies, from 0 to 1.
    pub fn share(self, coordinate: f64) -> f64 {
        (coordinate - self.low) / (self.high - self.low)
    }

    fn ticks(self) -> impl Iterator<Item = f64> {
        let counts = (self.low / self.step).ceil() as i64..=(self.high / self.step).floor() as i64;
        counts.map(move |count| count as f64 * self.step)
    }

    /// The number of characters of the longest label.
    pub fn label_length(self) -> usize {
        self.ticks().map(|tick| self.format_ext(&tick).len()).max().unwrap_or(0)
    }
}

impl Ranged for Axis {
    type FormatOption = NoDefaultFormatting;
    type ValueType = f64;

    fn map(&self, coordinate: &f64, (from, to): (i32, i32)) -> i32 {
        from + (self.share(*coordinate) * f64::from(to - from)).round() as i32
    }

    fn key_points<Hint: KeyPointHint>(&self, hint: Hint) -> Vec<f64> {
        if hint.weight().allow_light_points() { Vec::new() } else { self.ticks().collect() }
    }

    fn range(&self) -> Range<f64> {
        self.low..self.high
    }
}

impl ValueFormatter<f64> for Axis {
    fn format_ext(&self, &tick: &f64) -> String {
        let value = if self.scale == Scale::Logarithmic { 10_f64.powf(tick) } else { tick };
        // Removes the rounding error of the multiplication that gave the tick.
        digits::approximately_with_exponent_from(1e6, value, 10)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_two_doubles_give_a_few_distinct_ticks() {
        let values = [
            0.0,
            5e-324,
            1e-299,
            1e-17,
            0.3,
            0.3_f64.next_up(),
            0.300001,
            1.0,
            -2.0,
            f64::MAX,
            f64::INFINITY,
        ];
        for (a, b) in values.into_iter().flat_map(|a| values.map(|b| (a, b))) {
            for scale in [Scale::Linear, Scale::Logarithmic] {
                let axis = Axis::new(scale, [a, b].into_iter());
                let labels: Vec<_> =
                    axis.ticks().take(20).map(|tick| axis.format_ext(&tick)).collect();
                assert!(
                    (2..=9).contains(&labels.len())
                        && labels.windows(2).all(|two| two[0] != two[1]),
                    "{a} {b} {labels:?}"
                );
                assert!((0.0..=1.0).contains(&axis.share(axis.place(a))));
            }
        }
    }
}
