//! Any text is refused with errors that can be printed, or prints as a program that reads back the same.
#![no_main]

use pblimp::Program;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    match Program::parse("fuzz.pblimp", &String::from_utf8_lossy(bytes)) {
        Ok(program) => {
            let printed = program.to_string();
            let again = Program::parse("printed.pblimp", &printed).expect("it parses as printed");
            assert_eq!(again.to_string(), printed);
        }
        Err(errors) => assert!(!errors.to_string().is_empty() && !errors.summaries().is_empty()),
    }
});
