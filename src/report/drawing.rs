//! A labelled graph without a layout, as controllers and belief graphs are drawn.

use std::ops::Range;

/// The colour of a box.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Tone {
    Plain,
    /// A choice is made here.
    Accent,
    /// The run ends here, or is about to.
    Final,
    /// What follows is not known, or not shown.
    Open,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Drawing {
    /// Whether this is a later part of a larger drawing. Otherwise the run starts at the first box.
    pub continues: bool,
    pub boxes: Vec<TextBox>,
    /// At most one arrow joins two boxes in one direction.
    pub arrows: Vec<Link>,
}

#[derive(Clone, Debug)]
pub(crate) struct TextBox {
    pub lines: Vec<String>,
    pub tone: Tone,
}

/// An arrow between two boxes, which are given by their indices.
#[derive(Clone, Debug)]
pub(crate) struct Link {
    pub from: usize,
    pub to: usize,
    pub label: String,
}

impl Drawing {
    /// Adds a box, and an arrow from it for each label and target. Arrows to the same box are merged, and their labels joined.
    pub fn add(&mut self, lines: Vec<String>, tone: Tone, mut arrows: Vec<(String, usize)>) {
        arrows.sort_by_key(|&(_, to)| to);
        for together in arrows.chunk_by(|(_, a), (_, b)| a == b) {
            let labels =
                together.iter().map(|(label, _)| label.as_str()).filter(|label| !label.is_empty());
            let (label, (_, to)) = (Vec::from_iter(labels).join(", "), &together[0]);
            self.arrows.push(Link { from: self.boxes.len(), to: *to, label });
        }
        self.boxes.push(TextBox { lines, tone });
    }

    /// The drawing of a range of the boxes. An arrow that leaves the range ends in a small box with the number of its
    /// target, and a box that is entered from outside shows its own number.
    pub fn part(&self, kept: Range<usize>) -> Self {
        let (mut part, mut outside) =
            (Self { continues: kept.start > 0, ..Self::default() }, Vec::new());
        for at in kept.clone() {
            let TextBox { mut lines, tone } = self.boxes[at].clone();
            if self.arrows.iter().any(|arrow| arrow.to == at && !kept.contains(&arrow.from)) {
                lines.insert(0, format!("box {at}"));
            }
            let arrow = |Link { to, label, .. }: &Link| {
                if !kept.contains(to) && !outside.contains(to) {
                    outside.push(*to);
                }
                let stub = outside.iter().position(|other| other == to);
                (label.clone(), stub.map_or_else(|| to - kept.start, |stub| kept.len() + stub))
            };
            part.add(
                lines,
                tone,
                self.arrows.iter().filter(|arrow| arrow.from == at).map(arrow).collect(),
            );
        }
        outside
            .iter()
            .for_each(|to| part.add(vec![format!("to box {to}")], Tone::Open, Vec::new()));
        part
    }

    /// The drawing for Graphviz.
    pub fn dot(&self, name: &str, title: &str) -> String {
        let mut text = format!(
            "digraph {name} {{\n  graph [label={}, labelloc=t, fontname=Helvetica];\n  \
             node [shape=box, style=\"rounded,filled\", fontname=Helvetica];\n  \
             edge [fontname=Helvetica];\n  start [shape=point];\n  start -> n0;\n",
            quoted(title)
        );
        for (at, TextBox { lines, tone }) in self.boxes.iter().enumerate() {
            let colour = match tone {
                Tone::Plain => "white",
                Tone::Accent => "lightblue",
                Tone::Final => "gray90",
                Tone::Open => "moccasin",
            };
            text +=
                &format!("  n{at} [label={}, fillcolor={colour}];\n", quoted(&lines.join("\n")));
        }
        for Link { from, to, label } in &self.arrows {
            text += &format!("  n{from} -> n{to} [label={}];\n", quoted(label));
        }
        text + "}\n"
    }
}

/// A string literal of DOT. `&` is escaped too, since Graphviz reads entities such as `&lt;` in a label.
fn quoted(text: &str) -> String {
    let text = text.replace('\\', "\\\\").replace('"', "\\\"").replace('&', "&amp;");
    format!("\"{}\"", text.replace('\n', "\\n").replace(char::is_control, " "))
}
