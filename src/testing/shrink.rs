//! Shrinks a program on which a test fails, by deleting statements and unwrapping blocks.

use std::cell::RefCell;
use std::ops::Range;
use std::panic::{self, AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Once;
use std::time::{Duration, Instant};

use super::seeds::Abandoned;

/// No further candidate is tried after this long.
const PATIENCE: Duration = Duration::from_secs(30);

#[derive(Default)]
struct Panic {
    place: String,
    message: String,
}

thread_local! {
    /// While a candidate runs, panics are not printed, and the place and text of the last one go here.
    static CAUGHT: RefCell<Option<Panic>> = const { RefCell::new(None) };
}

/// Runs `check` on a program. If that panics, it also prints the smallest program found that
/// panics at the same line, so `check` must derive all that it expects from the text it is given.
pub(crate) fn shrinking<T>(text: &str, mut check: impl FnMut(&str) -> T) -> T {
    catch_unwind(AssertUnwindSafe(|| check(text))).unwrap_or_else(|panic| {
        if panic.is::<Abandoned>() {
            resume_unwind(panic);
        }
        let (small, message) = shrink(text, |text| drop(check(text)));
        eprintln!("the program:\n{text}\nshrunk:\n{small}\nwhich fails with: {message}");
        resume_unwind(panic)
    })
}

/// The smallest program found that fails as `text` does, and its message.
fn shrink(text: &str, mut check: impl FnMut(&str)) -> (String, String) {
    let (mut best, started) = (text.to_owned(), Instant::now());
    let Some(Panic { place, mut message }) = failure(|| check(text)) else {
        return (best, "nothing, when it is run again".to_owned());
    };
    while let Some((smaller, panic)) = candidates(&best)
        .into_iter()
        .take_while(|_| started.elapsed() < PATIENCE)
        .find_map(|it| failure(|| check(&it)).filter(|new| new.place == place).map(|new| (it, new)))
    {
        (best, message) = (smaller, panic.message);
    }
    (best, message)
}

/// Where `work` panics, and with what message.
fn failure(work: impl FnOnce()) -> Option<Panic> {
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let print = panic::take_hook();
        panic::set_hook(Box::new(move |info| {
            CAUGHT.with_borrow_mut(|caught| match caught {
                Some(caught) => {
                    let message = info.payload_as_str().unwrap_or_default();
                    *caught = Panic {
                        place: format!("{:?}", info.location()),
                        message: message.to_owned(),
                    };
                }
                None => print(info),
            })
        }));
    });
    CAUGHT.set(Some(Default::default()));
    let failed = catch_unwind(AssertUnwindSafe(work)).is_err();
    CAUGHT.take().filter(|_| failed)
}

/// All programs that result from deleting one statement, or from replacing it by one of its blocks. The
/// shortest come first.
fn candidates(text: &str) -> Vec<String> {
    let mut found = Vec::new();
    let mut replace = |statement: Range<usize>, by: &str| {
        found.push([&text[..statement.start], by, &text[statement.end..]].concat());
    };
    // For each open block: where the statement around it starts, and where its own text does.
    let (mut open, mut start) = (Vec::new(), 0);
    // The finished blocks of the statements that are still open, each with the statement's start.
    let mut blocks = Vec::new();
    for (index, letter) in text.char_indices() {
        let after = index + 1;
        if letter == '{' {
            open.push((start, after));
            start = after;
        } else if letter == '}'
            && let Some((outer, inner)) = open.pop()
        {
            start = outer;
            blocks.push((outer, text[inner..index].trim_end()));
        }
        let continues = || ["else", "or "].iter().any(|it| text[after..].trim().starts_with(it));
        if letter == ';' || (letter == '}' && !continues()) {
            replace(start..after, "");
            while let Some((_, block)) = blocks.pop_if(|(outer, _)| *outer == start) {
                replace(start..after, block);
            }
            start = after;
        }
    }
    found.sort_by_key(String::len);
    found
}

#[test]
fn shrinking_keeps_what_the_same_failure_needs() {
    let text = "a = 1; if (a) { b = 2; } else { while (a) { c = 3; d = 4; } } e = 5;";
    let (small, message) = shrink(text, |text| {
        assert!(text.contains("a = 1"), "another failure");
        assert!(!text.contains("d = 4"), "the failure");
    });
    assert_eq!((small.as_str(), message.as_str()), ("a = 1; d = 4;", "the failure"));
}
