//! A drawing as SVG. layout-rs places the boxes and routes the arrows; the page's style sheet colours them.

use layout::core::base::Orientation;
use layout::core::format::{ClipHandle, RenderBackend};
use layout::core::geometry::{Point, Position};
use layout::core::style::StyleAttr;
use layout::std_shapes::shapes::{Arrow, Element, ShapeKind};
use layout::topo::layout::VisualGraph;

use super::escape;
use crate::report::drawing::{Drawing, Link, TextBox};
use crate::report::text;

/// The pixels that the layout allows for a character of a label: its width in the 12-pixel monospace font, plus a margin.
const CHARACTER: usize = 10;
/// The height of a line of text, and the width of an arrow from a box to itself.
const LINE: f64 = 16.0;
const LOOP: f64 = 40.0;
/// The most lines of text in a box.
const LINES: usize = 8;
/// A picture shrinks with the page down to this width, and is scrolled on a narrower one.
const LEAST_WIDTH: f64 = 640.0;

/// The picture, and its width in pixels.
pub(super) fn svg(drawing: &Drawing) -> (String, f64) {
    let look = StyleAttr { font_size: CHARACTER, ..StyleAttr::simple() };
    let arrows =
        drawing.arrows.iter().map(|link| Link { label: text::clipped(&link.label, 26), ..*link });
    // The library flattens an arrow from a box to itself, so those are drawn here.
    let (loops, arrows): (Vec<_>, Vec<_>) = arrows.partition(|arrow| arrow.from == arrow.to);
    let mut graph = VisualGraph::new(Orientation::TopToBottom);
    let mut add = |(at, TextBox { lines, tone }): (usize, &TextBox)| {
        let more = (lines.len() > LINES).then(|| "…".to_owned());
        let lines: Vec<_> =
            lines.iter().take(LINES).map(|line| text::clipped(line, 44)).chain(more).collect();
        let longest = lines.iter().map(|line| width(line)).fold(0.0, f64::max);
        let size = Point::new(longest + 20.0, LINE * lines.len() as f64 + 12.0);
        let beside =
            loops.iter().find(|it| it.from == at).map_or(0.0, |it| LOOP + width(&it.label));
        let class =
            format!("{tone:?}{}", if at == 0 && !drawing.continues { " start" } else { "" })
                .to_lowercase();
        let shape = ShapeKind::Box(lines.join("\n"));
        let mut element = Element::create_with_properties(
            shape,
            look.clone(),
            Orientation::TopToBottom,
            size,
            class,
        );
        element.pos = Position::new(
            Point::zero(),
            size,
            Point::zero(),
            Point::new(40.0 + 2.0 * beside, 40.0),
        );
        graph.add_node(element)
    };
    let boxes: Vec<_> = drawing.boxes.iter().enumerate().map(&mut add).collect();
    for Link { from, to, label: text } in arrows {
        graph.add_edge(
            Arrow { text, look: look.clone(), ..Arrow::default() },
            boxes[from],
            boxes[to],
        );
    }
    let mut svg = Svg::default();
    graph.do_it(false, false, false, &mut svg);
    for Link { from: at, label, .. } in loops {
        let place = graph.pos(boxes[at]);
        let side = |x, y| Point::new(place.right(false) + x, place.center().y + y);
        let path = [(side(0.0, -7.0), side(LOOP, -26.0)), (side(LOOP, 26.0), side(0.0, 7.0))];
        svg.draw_arrow(&path, false, (false, true), &look, None, "");
        svg.draw_text(side(LOOP + width(&label) / 2.0 - 4.0, 0.0), &label, &look);
    }
    svg.finish()
}

fn width(line: &str) -> f64 {
    7.3 * line.chars().count() as f64
}

/// The SVG elements of the picture, in the order in which they are painted.
#[derive(Default)]
struct Svg {
    arrows: String,
    boxes: String,
    texts: String,
    /// Points that the picture must hold.
    corners: Vec<Point>,
    /// Whether the next text is that of a box.
    in_box: bool,
}

impl Svg {
    fn finish(self) -> (String, f64) {
        let span = |of: fn(&Point) -> f64| {
            let values = || self.corners.iter().map(of);
            let low = values().fold(f64::INFINITY, f64::min) - 8.0;
            (low, values().fold(low, f64::max) + 8.0 - low)
        };
        let ((left, width), (top, height)) = (span(|point| point.x), span(|point| point.y));
        let svg = format!(
            "<svg class=\"graph\" viewBox=\"{left:.0} {top:.0} {width:.0} {height:.0}\" \
             style=\"max-width:{width:.0}px;min-width:{:.0}px\">\n\
             <marker id=\"tip\" viewBox=\"0 0 10 8\" refX=\"10\" refY=\"4\" markerWidth=\"7\" markerHeight=\"6\" \
             orient=\"auto-start-reverse\"><polygon points=\"0,0 10,4 0,8\"/></marker>\n{}{}{}</svg>",
            (0.7 * width).min(LEAST_WIDTH),
            self.arrows,
            self.boxes,
            self.texts
        );
        (svg, width)
    }
}

impl RenderBackend for Svg {
    fn draw_rect(
        &mut self,
        at: Point,
        size: Point,
        _: &StyleAttr,
        class: Option<String>,
        _: Option<ClipHandle>,
    ) {
        self.corners.extend([at, at.add(size)]);
        self.in_box = true;
        let (Point { x, y }, class) = (at, class.unwrap_or_default());
        self.boxes += &format!(
            "<rect class=\"{class}\" x=\"{x:.1}\" y=\"{y:.1}\" width=\"{:.1}\" height=\"{:.1}\" rx=\"7\"/>\n",
            size.x, size.y
        );
    }

    fn draw_text(&mut self, Point { x, y }: Point, text: &str, _: &StyleAttr) {
        let (in_box, count) = (std::mem::take(&mut self.in_box), text.lines().count());
        for (at, line) in text.lines().enumerate() {
            let (y, half) = (y + LINE * (at as f64 - (count - 1) as f64 / 2.0), width(line) / 2.0);
            self.corners.extend([
                Point::new(x - half, y - LINE / 2.0),
                Point::new(x + half, y + LINE / 2.0),
            ]);
            let class = if !in_box {
                "label"
            } else if at == 0 {
                "first"
            } else {
                "rest"
            };
            self.texts += &format!(
                "<text class=\"{class}\" x=\"{x:.1}\" y=\"{y:.1}\">{}</text>\n",
                escape(line)
            );
        }
    }

    /// A cubic Bézier spline: the first pair is (point, control point), and each further one (control point, point).
    fn draw_arrow(
        &mut self,
        path: &[(Point, Point)],
        _: bool,
        (back, _): (bool, bool),
        _: &StyleAttr,
        _: Option<String>,
        _: &str,
    ) {
        self.corners.extend(path.iter().flat_map(|&pair| <[Point; 2]>::from(pair)));
        let curve = path.iter().enumerate().map(|(at, (a, b))| match at {
            0 => format!("M{:.1},{:.1} C{:.1},{:.1}", a.x, a.y, b.x, b.y),
            _ => format!(
                " {}{:.1},{:.1} {:.1},{:.1}",
                if at > 1 { "S" } else { "" },
                a.x,
                a.y,
                b.x,
                b.y
            ),
        });
        let end = if back { "start" } else { "end" };
        self.arrows +=
            &format!("<path d=\"{}\" marker-{end}=\"url(#tip)\"/>\n", curve.collect::<String>());
    }

    // The trait needs these, but no drawing has such shapes.

    fn draw_line(&mut self, _: Point, _: Point, _: &StyleAttr, _: Option<String>) {}

    fn draw_circle(&mut self, _: Point, _: Point, _: &StyleAttr, _: Option<String>) {}

    fn create_clip(&mut self, _: Point, _: Point, _: usize) -> ClipHandle {
        0
    }
}
