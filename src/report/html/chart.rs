//! One chart as SVG, by plotters. Each mark is a rectangle that holds the true point.

use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use super::axis::{Axis, Scale};
use super::{escape, guarded, printable};
use crate::base::number::Bounds;
use crate::report::text;

/// Plotters rounds to whole pixels, so charts are drawn at twice the size at which they are shown.
const SIZE: (u32, u32) = (960, 600);
const FONT: (&str, u32) = ("system-ui, sans-serif", 29);
/// The radius of a dot. A mark whose interval is wider than that is drawn without a dot.
const DOT: i32 = 6;
const INK: RGBColor = RGBColor(71, 85, 105);
const GRID: RGBColor = RGBColor(226, 232, 240);
/// Okabe and Ito's colours, which people with colour blindness can tell apart.
pub(super) const COLOURS: [RGBColor; 6] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
];

#[derive(Clone)]
pub(super) struct Mark {
    pub x: Bounds,
    pub y: Bounds,
    /// The text that is written beside the mark if there is room.
    pub label: String,
}

pub(super) struct Series {
    pub name: String,
    /// The line has a gap where a mark is `None`.
    pub marks: Vec<Option<Mark>>,
}

pub(super) struct Chart {
    pub title: String,
    pub x: Dimension,
    pub y: Dimension,
    pub series: Vec<Series>,
}

/// What one axis of a chart shows.
pub(super) struct Dimension {
    pub name: String,
    pub scale: Scale,
}

type Canvas<'a, 'b> = ChartContext<'a, SVGBackend<'b>, Cartesian2d<Axis, Axis>>;

impl Chart {
    pub fn figure(self) -> String {
        let keys = self.series.iter().zip(COLOURS).filter(|_| self.series.len() > 1).map(
            |(series, RGBColor(r, g, b))| {
                format!(
                    "<span><i style=\"background:rgb({r},{g},{b})\"></i>{}</span>",
                    escape(&text::clipped(&series.name, 60))
                )
            },
        );
        let infinite =
            self.marks().any(|mark| mark.y.upper.is_infinite() || mark.x.upper.is_infinite());
        let below = self.marks().any(|mark| mark.y.lower.min(mark.x.lower) == f64::NEG_INFINITY);
        let keys: String = keys
            .chain(below.then(|| {
                "<span>a band that reaches the lower border has no finite lower bound</span>"
                    .to_owned()
            }))
            .chain(infinite.then(|| "<span>▲ no finite upper bound</span>".to_owned()))
            .collect();
        let title = escape(&text::clipped(&self.title, 120));
        let svg = guarded(move || self.svg())
            .unwrap_or_else(|| "<p>This chart could not be drawn.</p>".to_owned());
        let svg = svg.replacen("<svg ", &format!("<svg role=\"img\" aria-label=\"{title}\" "), 1);
        format!(
            "<figure class=\"card\"><figcaption>{title}</figcaption>\n{svg}<p class=\"legend\">{keys}</p></figure>\n"
        )
    }

    fn marks(&self) -> impl Iterator<Item = &Mark> {
        self.series.iter().flat_map(|series| series.marks.iter().flatten())
    }

    fn svg(&self) -> Option<String> {
        let x = Axis::new(self.x.scale, self.marks().flat_map(|mark| [mark.x.lower, mark.x.upper]));
        let y = Axis::new(self.y.scale, self.marks().flat_map(|mark| [mark.y.lower, mark.y.upper]));
        let mut svg = String::new();
        {
            let area = SVGBackend::with_string(&mut svg, SIZE).into_drawing_area();
            area.fill(&WHITE).ok()?;
            let mut builder = ChartBuilder::on(&area);
            let labelled = self.marks().any(|mark| !mark.label.is_empty());
            builder
                .margin(10)
                .margin_top(22)
                .margin_right(if labelled { 90 } else { 36 })
                .x_label_area_size(78)
                .y_label_area_size(62 + 14 * y.label_length() as u32);
            let mut canvas = builder.build_cartesian_2d(x, y).ok()?;
            let name = |name: &str| printable(&text::clipped(name, 36));
            let mut mesh = canvas.configure_mesh();
            mesh.bold_line_style(GRID.stroke_width(2)).axis_style(INK.mix(0.5).stroke_width(2));
            mesh.label_style(FONT.into_font().color(&INK))
                .x_desc(name(&self.x.name))
                .y_desc(name(&self.y.name))
                .draw()
                .ok()?;
            for (series, colour) in self.series.iter().zip(COLOURS) {
                for run in series.marks.split(Option::is_none) {
                    line(&mut canvas, (x, y), &run.iter().flatten().collect::<Vec<_>>(), colour)?;
                }
            }
            self.labels(&mut canvas, (x, y))?;
            area.present().ok()?;
        }
        let shown = |(width, height)| format!("width=\"{width}\" height=\"{height}\"");
        Some(svg.replacen(&shown(SIZE), &shown((SIZE.0 / 2, SIZE.1 / 2)), 1))
    }

    /// Writes each label that does not overlap an earlier one.
    fn labels(&self, canvas: &mut Canvas<'_, '_>, (x, y): (Axis, Axis)) -> Option<()> {
        struct Taken {
            left: i32,
            right: i32,
            row: i32,
        }
        let mut taken: Vec<Taken> = Vec::new();
        for mark in self.marks().filter(|mark| !mark.label.is_empty()) {
            let at = (x.place(mark.x.lower), y.place(mark.y.lower));
            let label = printable(&text::clipped(&mark.label, 24));
            let ((column, row), width) =
                (canvas.backend_coord(&at), 14 * label.chars().count() as i32);
            let offset = if column + width + 12 > SIZE.0 as i32 { -width - 12 } else { 12 };
            let (left, right) = (column + offset, column + offset + width);
            if taken.iter().all(|other| {
                other.right < left || right < other.left || (other.row - row).abs() > 30
            }) {
                taken.push(Taken { left, right, row });
                let style =
                    (FONT.0, 27).into_font().color(&INK).pos(Pos::new(HPos::Left, VPos::Bottom));
                canvas
                    .draw_series([EmptyElement::at(at) + Text::new(label, (offset, 2), style)])
                    .ok()?;
            }
        }
        Some(())
    }
}

/// A line through the lower bounds, one through the upper, and a band between them.
fn line(
    canvas: &mut Canvas<'_, '_>,
    (x, y): (Axis, Axis),
    marks: &[&Mark],
    colour: RGBColor,
) -> Option<()> {
    let lower: Vec<_> =
        marks.iter().map(|mark| (x.place(mark.x.lower), y.place(mark.y.lower))).collect();
    let upper: Vec<_> =
        marks.iter().map(|mark| (x.place(mark.x.upper), y.place(mark.y.upper))).collect();
    let apart = |(low, high): &(&(f64, f64), &(f64, f64))| {
        canvas.backend_coord(low) != canvas.backend_coord(high)
    };
    let is_wide = |(low, high): &(&(f64, f64), &(f64, f64))| {
        let (low, high) = (canvas.backend_coord(low), canvas.backend_coord(high));
        (high.0 - low.0).abs().max((high.1 - low.1).abs()) > DOT
    };
    let boxes: Vec<_> =
        lower.iter().zip(&upper).filter(apart).map(|(&low, &high)| [low, high]).collect();
    // A dot at one end of a wide interval would pass for the value.
    let dots: Vec<_> =
        lower.iter().zip(&upper).filter(|ends| !is_wide(ends)).map(|it| *it.0).collect();
    let stroke = if dots.len() < marks.len() { colour.mix(0.55) } else { colour.mix(1.0) };
    let is_band = marks.iter().all(|mark| mark.x.width() == 0.0);
    if is_band && !boxes.is_empty() {
        let outline: Vec<_> = lower.iter().chain(upper.iter().rev()).copied().collect();
        canvas.draw_series([Polygon::new(outline, colour.mix(0.14))]).ok()?;
        canvas
            .draw_series([PathElement::new(upper.clone(), colour.mix(0.55).stroke_width(3))])
            .ok()?;
    }
    canvas
        .draw_series(
            boxes
                .into_iter()
                .map(|corners| Rectangle::new(corners, colour.mix(0.35).stroke_width(2))),
        )
        .ok()?;
    canvas.draw_series([PathElement::new(lower, stroke.stroke_width(3))]).ok()?;
    let radius = if marks.len() > 60 { DOT / 2 } else { DOT };
    canvas.draw_series(dots.into_iter().map(|at| Circle::new(at, radius, colour.filled()))).ok()?;
    let unbounded = marks
        .iter()
        .zip(upper)
        .filter(|(mark, _)| mark.x.upper.is_infinite() || mark.y.upper.is_infinite());
    canvas
        .draw_series(unbounded.map(|(_, at)| TriangleMarker::new(at, 10, colour.filled())))
        .ok()
        .map(drop)
}
