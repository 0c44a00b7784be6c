//! The words and numbers of a `.pomdp` file. A line end is white space like any other, except that it ends a comment.

use dashu_int::IBig;
use dashu_ratio::RBig;
use hashbrown::HashMap;
use winnow::combinator::{alt, preceded, repeat};
use winnow::error::EmptyError;
use winnow::prelude::*;
use winnow::token::{take_till, take_while};

use crate::base::decimal::{self, Limits};
use crate::base::diagnostic::Diagnostic;
use crate::base::poll;
use crate::base::source::Span;
use crate::base::text::clipped;

/// The most digits in a number, and the greatest magnitude of its exponent. Both exceed what doubles are printed with.
const DIGITS: usize = 400;
/// The words that start a line of the header or an entry.
pub(super) const HEADS: [&str; 9] =
    ["discount", "values", "states", "actions", "observations", "start", "T", "O", "R"];

/// A word or a colon. It is empty at the end of the file.
#[derive(Clone, Copy)]
pub(super) struct Token<'t> {
    pub text: &'t str,
    pub span: Span,
}

impl Token<'_> {
    pub fn expected(self, what: &str) -> Diagnostic {
        let found = if self.text.is_empty() {
            "the end of the file".to_owned()
        } else {
            format!("`{}`", clipped(self.text, 40))
        };
        Diagnostic::error(format!("expected {what}, but found {found}")).at(self.span, "")
    }

    pub fn is_numeric(self) -> bool {
        self.text.starts_with(|first: char| first.is_ascii_digit() || "+-.".contains(first))
    }
}

/// The tokens on one line.
pub(super) struct TokenLine {
    pub count: usize,
    pub span: Span,
}

/// The stream of tokens, which also interns the numbers.
pub(super) struct Tokens<'t> {
    text: &'t str,
    rest: &'t str,
    pub next: Token<'t>,
    /// The span of the last token that was taken.
    pub last: Span,
    /// Each different number that was read or made. The first two are 0 and 1.
    pub numbers: Vec<RBig>,
    /// The positions in `numbers`, by text and by value. A text that repeats is parsed only once.
    by_text: HashMap<&'t str, u32>,
    by_value: HashMap<RBig, u32>,
}

/// The positions of 0 and 1 in [`Tokens::numbers`].
pub(super) const ZERO: u32 = 0;
pub(super) const ONE: u32 = 1;

fn token<'t>(input: &mut &'t str) -> Result<&'t str, EmptyError> {
    let is_blank = |letter: char| {
        letter.is_whitespace() || ['\u{feff}', '\u{200b}', '\u{1a}'].contains(&letter)
    };
    let blanks = repeat::<_, _, (), _, _>(
        0..,
        alt((take_while(1.., is_blank), preceded('#', take_till(0.., '\n')))),
    );
    preceded(
        blanks,
        alt((":", take_till(0.., |letter| is_blank(letter) || letter == ':' || letter == '#'))),
    )
    .parse_next(input)
}

impl<'t> Tokens<'t> {
    pub fn new(text: &'t str) -> Self {
        let (next, last) = (Token { text: "", span: Span::default() }, Span::default());
        let (by_text, by_value) = (HashMap::new(), HashMap::new());
        let mut tokens =
            Self { text, rest: text, next, last, numbers: Vec::new(), by_text, by_value };
        tokens.intern(RBig::ZERO);
        tokens.intern(RBig::ONE);
        tokens.take();
        tokens
    }

    pub fn take(&mut self) -> Token<'t> {
        poll::step();
        let text = token(&mut self.rest).unwrap_or("");
        let end = (self.text.len() - self.rest.len()) as u32;
        self.last = self.next.span;
        // The end of the file is shown just after the last word.
        let span = if text.is_empty() {
            self.last.after()
        } else {
            Span { source: 0, start: end - text.len() as u32, end }
        };
        std::mem::replace(&mut self.next, Token { text, span })
    }

    /// Takes the next token if it is this one.
    pub fn eat(&mut self, text: &str) -> bool {
        self.next.text == text && self.take().text == text
    }

    pub fn colon(&mut self, after: &str) -> Result<(), Diagnostic> {
        if self.eat(":") {
            Ok(())
        } else {
            Err(self.next.expected(&format!("`:` after {after}")).help("add the colon"))
        }
    }

    /// Whether the file ends here, or a line of the header or an entry starts. The colon after a word decides this,
    /// since a state may be called `T` or `start`.
    pub fn at_head(&self) -> bool {
        let after = || token(&mut { self.rest }).unwrap_or("");
        self.next.text.is_empty()
            || !self.next.is_numeric() && after() == ":"
            || self.next.text == "start" && ["include", "exclude"].contains(&after())
    }

    /// The tokens from the one at `first` to the last that was taken, grouped by line.
    pub fn lines_since(&self, first: Span) -> Vec<TokenLine> {
        let mut rest = self.text.get(first.start as usize..self.last.end as usize).unwrap_or("");
        let mut lines: Vec<TokenLine> = Vec::new();
        while let Some(word) = token(&mut rest).ok().filter(|word| !word.is_empty()) {
            let end = self.last.end - rest.len() as u32;
            let span = Span { start: end - word.len() as u32, end, ..first };
            match lines.last_mut() {
                Some(TokenLine { count, span: line })
                    if !self.text[line.end as usize..end as usize].contains('\n') =>
                {
                    (*count, *line) = (*count + 1, line.to(span));
                }
                _ => lines.push(TokenLine { count: 1, span }),
            }
        }
        lines
    }

    /// Whether a whole number comes next, and no number after it.
    pub fn is_lone_integer(&self) -> bool {
        let after = Token { text: token(&mut { self.rest }).unwrap_or(""), ..self.next };
        self.next.text.parse::<usize>().is_ok() && !after.is_numeric()
    }

    pub fn intern(&mut self, number: RBig) -> u32 {
        *self.by_value.entry(number).or_insert_with_key(|number| {
            self.numbers.push(number.clone());
            self.numbers.len() as u32 - 1
        })
    }

    /// Reads a number, and returns its position in [`Self::numbers`].
    pub fn number(&mut self, what: &str) -> Result<u32, Diagnostic> {
        if self.eat("-") {
            let positive = self.unsigned(what)?;
            return Ok(self.intern(-&self.numbers[positive as usize]));
        }
        self.eat("+");
        self.unsigned(what)
    }

    /// Reads a number that is a single token. A sign that is followed by a space has been read already.
    fn unsigned(&mut self, what: &str) -> Result<u32, Diagnostic> {
        let token = self.take();
        if let Some(&known) = self.by_text.get(token.text) {
            return Ok(known);
        }
        let Ok(number) =
            decimal::parse(token.text, Limits { digits: DIGITS, exponent: DIGITS as u32 })
        else {
            return Err(token.expected(what).help(match token.text {
                text if text.contains(',') => "write a point before the decimals, and only spaces between numbers".to_owned(),
                text if text.contains(['/', '%']) => "write it as a decimal, such as 0.25".to_owned(),
                _ if token.is_numeric() => format!("write a decimal such as 0.25 or 1e-3, with at most {DIGITS} digits or powers of ten"),
                _ => "write a number, such as 0.25".to_owned(),
            }));
        };
        let position = self.intern(number);
        self.by_text.insert(token.text, position);
        Ok(position)
    }

    pub fn probability(&mut self) -> Result<u32, Diagnostic> {
        let position = self.number("a probability")?;
        if *self.numbers[position as usize].numerator() < IBig::ZERO {
            return Err(Diagnostic::error("a probability is negative")
                .at(self.last, "")
                .help("write a number from 0 to 1"));
        }
        Ok(position)
    }
}
