//! Storm and PRISM: the commands that check an export, and running them.

mod prism;
mod storm;

use std::path::{Path, PathBuf};
use std::process::Command;

use num_traits::Signed;
use pblimp_exporters::{Format, Kind, Part, Writer};

use super::Property;
use crate::base::budget::Budget;
use crate::base::number::{Exact, Rational};
use crate::base::process;
#[cfg(test)]
pub(crate) use prism::plain_prism;
pub(crate) use prism::prism;
pub(crate) use storm::{find_stormpy, storm, storm_binary};

/// A model in files, and what to ask of it.
#[derive(Clone, Debug)]
pub(crate) struct Job {
    pub writer: Writer,
    pub kind: Kind,
    /// The states that were listed. The model has at least about as many.
    pub states: usize,
    /// The main file comes first.
    pub files: Vec<(Part, PathBuf)>,
    /// Where the properties are, if they are in a file.
    pub props: Option<PathBuf>,
    pub properties: Vec<Property>,
}

/// A tool's result for one property, times the property's factor. The ends are equal where the tool
/// is exact. Otherwise they allow for its rounding, or for the beliefs that it left out.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Answer {
    pub lower: Exact,
    pub upper: Exact,
}

impl Answer {
    /// Reads two ends, and widens them by a relative and absolute `tolerance`.
    fn parse(ends: [&str; 2], tolerance: f64, property: &Property) -> Result<Self, String> {
        let (slack, zero) =
            (Rational::from_float(tolerance).unwrap_or_default(), Rational::default());
        let end = |text: &str, slack: Rational| {
            if ["inf", "Inf", "Infinity"].contains(&text) {
                return Ok(Exact::Infinite);
            }
            let number =
                text.parse().ok().or_else(|| Rational::from_float(text.parse::<f64>().ok()?));
            let number: Rational = number.ok_or_else(|| format!("`{text}` is no number"))?;
            let number = number.abs() * &slack + slack + number;
            let number = if property.is_signed { number } else { number.max(zero.clone()) };
            Ok::<_, String>(Exact::Finite(number * crate::base::number::natural(property.factor)))
        };
        Ok(Self { lower: end(ends[0], -slack.clone())?, upper: end(ends[1], slack)? })
    }
}

/// Combines the tool's answers into one result for each query, objective and side, paired with the first of its
/// properties. A result is omitted if an infinite term would have to be subtracted.
pub(crate) fn combine<'p>(
    properties: &'p [Property],
    answers: &[Answer],
) -> Vec<(&'p Property, Answer)> {
    let pairs: Vec<_> = properties.iter().zip(answers).collect();
    let key = |it: &Property| (it.query, it.objective, it.side);
    let sum = |terms: &[(&Property, &Answer)], is_upper: bool| {
        terms.iter().try_fold(Exact::Finite(Rational::default()), |sum, (property, answer)| {
            let is_loss = property.scale.is_negative();
            match (sum, if is_upper != is_loss { &answer.upper } else { &answer.lower }) {
                (_, Exact::Infinite) if is_loss => None,
                (Exact::Finite(sum), Exact::Finite(result)) => {
                    Some(Exact::Finite(sum + result * &property.scale + &property.offset))
                }
                _ => Some(Exact::Infinite),
            }
        })
    };
    let groups = pairs.chunk_by(|a, b| key(a.0) == key(b.0));
    groups
        .filter_map(|terms| {
            Some((terms[0].0, Answer { lower: sum(terms, false)?, upper: sum(terms, true)? }))
        })
        .collect()
}

impl std::fmt::Display for Answer {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self { lower, upper } = self;
        if lower == upper { write!(f, "{lower}") } else { write!(f, "in [{lower}, {upper}]") }
    }
}

impl Job {
    /// Drops the properties that PRISM does not support, together with those that are added to them.
    pub fn restrict_to_prism(&mut self) {
        let key = |it: &Property| (it.query, it.objective, it.side);
        let lacking: Vec<_> =
            self.properties.iter().filter(|it| !it.suits_prism()).map(key).collect();
        self.properties.retain(|property| !lacking.contains(&key(property)));
        self.props.take_if(|_| !lacking.is_empty());
    }

    pub fn path(&self) -> &Path {
        &self.files[0].1
    }

    /// The shell command that checks the model in PRISM, if PRISM reads it.
    pub fn prism_command(&self) -> Option<String> {
        prism::arguments(self)
            .filter(|_| self.properties.iter().any(Property::suits_prism))
            .map(|arguments| shell("prism", &arguments))
    }

    /// The shell commands that check the model in Storm, a line each, if Storm reads it.
    /// `storm-pomdp` checks only the first property that it is given.
    pub fn storm_command(&self) -> Option<String> {
        if self.kind != Kind::Pomdp {
            return self.storm_arguments().map(|arguments| shell("storm", &arguments));
        }
        let commands = self.properties.iter().map(|property| {
            let one = Self { props: None, properties: vec![property.clone()], ..self.clone() };
            one.storm_arguments().map(|arguments| shell("storm-pomdp", &arguments))
        });
        commands.reduce(|all, next| Some(all? + "\n" + &next?))?
    }

    fn storm_arguments(&self) -> Option<Vec<String>> {
        let input = match self.writer.format() {
            _ if self.properties.is_empty() => return None,
            Format::Prism => "--prism",
            Format::Drn => "--explicit-drn",
            Format::Umb => "--explicit-umb",
            Format::Jani => "--jani",
            _ => return None,
        };
        let properties = self.props.as_deref().map_or_else(|| self.inline_properties(), argument);
        let mut arguments = vec![input.into(), argument(self.path()), "--prop".into(), properties];
        arguments.extend(self.writer.is_exact().then(|| "--exact".to_owned()));
        if self.kind == Kind::Pomdp {
            arguments
                .extend(["--buildchoicelab", "--belief-exploration", "both"].map(String::from));
        }
        Some(arguments)
    }

    fn inline_properties(&self) -> String {
        self.properties.iter().map(|each| each.text.as_str()).collect::<Vec<_>>().join("; ")
    }
}

/// A path that cannot be taken for an option.
fn argument(path: &Path) -> String {
    let text = path.to_string_lossy();
    if text.starts_with('-') { format!("./{text}") } else { text.into_owned() }
}

fn shell(program: &str, arguments: &[String]) -> String {
    let quote = |word: &String| {
        let is_plain = |each: char| each.is_ascii_alphanumeric() || "-_./,+:".contains(each);
        match !word.is_empty() && word.chars().all(is_plain) {
            true => format!(" {word}"),
            false => format!(" '{}'", word.replace('\'', r"'\''")),
        }
    };
    program.to_owned() + &arguments.iter().map(quote).collect::<String>()
}

/// Runs a command to its end, and returns all that it printed.
fn run(command: &mut Command, budget: &Budget) -> Result<String, String> {
    match process::run(command, "", budget) {
        Ok(Ok(finished)) => Ok(finished.output + &finished.errors),
        Ok(Err(limit)) => Err(limit.to_string()),
        Err(error) => Err(format!("cannot run {}: {error}", command.get_program().display())),
    }
}

fn last_line(log: &str) -> &str {
    log.lines().rfind(|line| !line.trim().is_empty()).unwrap_or("it printed nothing")
}
