//! Any program and question compile or get errors that can be printed, and so does the printed program.
//!
//! The input is a program, followed by parts that each start with `@`: `@=NAME` sets a constant to 3,
//! `@/NAME` sets one to 1/3, `@+NAME` asks for a reward, and any other is a post.
#![no_main]

use pblimp::{Program, Question, Rational};

fn ask(question: Question, part: &str) -> Question {
    match part.split_at_checked(1) {
        Some(("=", name)) => question.constant(name, Rational::from_integer(3.into())),
        Some(("/", name)) => question.constant(name, Rational::new(1.into(), 3.into())),
        Some(("+", name)) => question.reward(name),
        _ => question.post(part),
    }
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let text = String::from_utf8_lossy(bytes);
    let mut parts = text.split('@');
    let Ok(program) = Program::parse("fuzz.pblimp", parts.next().unwrap_or_default()) else {
        return;
    };
    let question = parts.fold(Question::default(), ask);
    let compiled = program.compile(&question);
    let diagnostics = compiled.as_ref().map_or_else(Clone::clone, |model| model.warnings());
    assert!(compiled.is_ok() || !diagnostics.is_empty());
    assert_eq!(diagnostics.to_string().is_empty(), diagnostics.summaries().is_empty());

    let printed =
        Program::parse("printed.pblimp", &program.to_string()).expect("it parses as printed");
    assert_eq!(printed.compile(&question).is_ok(), compiled.is_ok());
});
