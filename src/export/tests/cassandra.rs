//! A `.pomdp` export has the value of its program.

use crate::engines::points::tests::random_pomdp;
use crate::testing::{assert_covered, for_seeds};
use crate::{Budget, Engine, ExportOptions, Format, Model, Objective, Options, Program, Question};

#[test]
fn an_export_has_the_value_that_unfolding_finds_for_the_program() {
    let (budget, mut compared) = (Budget::default(), 0);
    let solve = |model: &Model, objective| {
        let options = Options {
            objective: Some(objective),
            engine: Engine::Unfold,
            max_states: Some(400),
            ..Options::default()
        };
        model.solve(&options, &budget).unwrap()[0].bounds
    };
    for_seeds(0..60, |seed| {
        let text = random_pomdp(seed, seed % 2 == 0);
        let question = match seed % 3 {
            0 => Question::default().post("won"),
            _ => Question::default().reward("r"),
        };
        let Ok(model) = Program::parse("p", &text).unwrap().compile(&question) else { return };
        let mut file = Vec::new();
        if let Err(errors) = model.export(&ExportOptions::new(Format::Pomdp), &budget, &mut file) {
            assert!(errors.to_string().contains("one `discount` for each choice"), "{errors}");
            return;
        }
        let file = String::from_utf8(file).unwrap();
        let read = Program::parse_pomdp("m", &file).unwrap().compile(&Question::default()).unwrap();
        // A row that does not add up to exactly 1 would draw a warning.
        assert!(read.warnings().is_empty(), "{}", read.warnings());
        for objective in [Objective::Min, Objective::Max] {
            let (ours, theirs) = (solve(&model, objective), solve(&read, objective));
            assert!(
                ours.lower <= theirs.upper + 1e-11 && theirs.lower <= ours.upper + 1e-11,
                "{ours:?} misses {theirs:?} for\n{text}\n{file}"
            );
            compared += usize::from(ours.width() + theirs.width() < 1e-4);
        }
    });
    assert_covered(compared, 25);
}
