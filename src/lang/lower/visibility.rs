//! Which variables an expression may read, and the errors for a hidden variable that the controller would see.

use super::Lowering;
use super::places::Array;
use crate::base::diagnostic::Diagnostic;
use crate::base::source::Span;
use crate::lang::check::written_name;
use crate::lang::core::VarId;

/// Who reads a value, which decides the variables that it may mention.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Reader {
    /// A distribution, `observe`, `Pr` or `Ex`: any variable.
    World,
    /// An assignment to this observable variable. No other value may contain a comparison of quantities.
    Variable(VarId),
    /// A guard. The span is that of its whole condition.
    Guard(Span),
    /// A post, a reward or an invariant, outside `Pr` and `Ex`.
    Quantity,
    /// Something that the controller must know, such as "the bound of a loop".
    Controller(&'static str),
    /// A range, a definition or an assumption: no variable.
    Constant,
}

impl Lowering<'_> {
    pub(super) fn reject_variable(&mut self, name: &str, span: Span) {
        let error =
            Diagnostic::error(format!("`{name}` is a variable, where only constants can stand"))
                .at(span, "");
        let error = error.help("use a number or a constant");
        self.report.add(match self.current == Span::default() {
            true => error,
            false => error.help(format!("a range in an expression can skip items: `sum(item < {name} ? a[item] : 0 for item in 0..9)`")),
        });
    }

    /// Reports a variable that the reader may not see.
    pub(super) fn admit(&mut self, array: &Array, span: Span, reader: Reader) {
        let (name, text) = (&*array.name, self.report.quote(span));
        let reveal = format!("reveal it first with `seen = observe {text};`");
        let (message, help) = match reader {
            Reader::Constant => return self.reject_variable(name, span),
            Reader::World => return,
            _ if !array.hidden => return,
            Reader::Variable(target) => {
                let target = written_name(&self.variables[target.index()].name);
                (
                    format!(
                        "the hidden variable `{name}` flows into the observable variable `{target}`"
                    ),
                    format!(
                        "to reveal the value, write `{target} = observe ...;`. To keep it unseen, declare `hidden {target};`"
                    ),
                )
            }
            Reader::Guard(condition) => (
                format!("a guard cannot see the hidden variable `{name}`"),
                format!(
                    "decide on the belief, as in `infer (p({}) > 0.5)`, or {reveal}",
                    self.report.quote(condition)
                ),
            ),
            Reader::Quantity => (
                format!("`{name}` is hidden, so it has no single value here"),
                match array.symbols {
                    true => format!(
                        "ask for a probability, as in `Pr({text} = {})`",
                        self.names.symbols[0]
                    ),
                    false => format!(
                        "write `Ex({text})` for its expected value, or `Pr({text} = 1)` for a probability"
                    ),
                },
            ),
            Reader::Controller(what) => {
                (format!("{what} cannot see the hidden variable `{name}`"), reveal)
            }
        };
        let error = Diagnostic::error(message)
            .at(span, "")
            .at(self.names.globals[name].origin, "this makes it hidden");
        self.report.add(error.help(help));
    }
}
