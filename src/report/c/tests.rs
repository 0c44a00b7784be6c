//! Each test compiles a controller with `cc`, and drives it beside a deployment of the program.

use std::fmt::Write;
use std::process::Command;

use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

use crate::tasks::device::{Device, PlaceKind};
use crate::testing::modelling::Generator;
use crate::testing::{assert_covered, for_seeds, skip_seed};
use crate::{
    Budget, DeployOptions, Deployment, Model, Objective, Options, Program, Question, SavedPolicy,
    Value, Waiting,
};

const DRIVER: &str = r#"#define IT_DECLARATIONS_ONLY
#include "it.c"
#include <assert.h>
#include <string.h>
it_controller c;
int is(int64_t value, const char *name) { return it_name(value) && !strcmp(it_name(value), name); }
int64_t code(const char *name) { int64_t value = 0; while (!is(value, name)) value++; return value; }
void pass_guards(void) { for (int n = 0; n < 9999 && it_status_of(&c) == IT_DECIDES; n++) it_decide(&c, it_place_of(&c)); }
int main(void) {
"#;

/// Compiles the file as strict C99, and runs these statements against it.
fn check(file: &str, statements: &str) {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("it.c"), file).unwrap();
    std::fs::write(folder.path().join("main.c"), format!("{DRIVER}{statements}return 0; }}\n"))
        .unwrap();
    let flags = "-std=c99 -pedantic -Wall -Wextra -Wconversion -Werror it.c main.c -o main";
    let mut compile = Command::new("cc");
    compile.args(flags.split(' ')).current_dir(&folder);
    for mut command in [compile, Command::new(folder.path().join("main"))] {
        let output = command.output().expect("the test needs `cc`");
        assert!(output.status.success(), "{}\n{file}", String::from_utf8_lossy(&output.stderr));
    }
}

fn in_c(value: &Value) -> String {
    match value {
        Value::Number(number) => number.to_string(),
        Value::Symbol(name) => format!("code(\"{}\")", super::string(name)),
    }
}

/// The checks for some random runs, or `None` if two places of the program cannot be told apart.
fn runs(device: &Device, start: &Deployment, is_folded: bool) -> Option<String> {
    let (budget, mut random) = (&Budget::default(), rand_pcg::Pcg64::seed_from_u64(0));
    let mut checks = String::new();
    for _ in 0..8 {
        let mut run = start.clone();
        checks += "it_start(&c, 0);\n";
        for _ in 0..25 {
            let mut add = |line: String| writeln!(checks, "{line}").unwrap();
            if is_folded {
                add("pass_guards();".to_owned());
            }
            for option in run.choices().iter().filter(|_| !is_folded) {
                add(format!(
                    "assert(is(it_decide(&c, it_place_of(&c)), \"{}\"));",
                    super::string(option)
                ));
            }
            let (kind, line, text, input) = match run.waiting() {
                Waiting::Observation { line, statement } => {
                    let seen = run.forecast(budget).unwrap().choose(&mut random)?.0.clone();
                    (PlaceKind::Observe, line, statement, seen)
                }
                Waiting::Choice { line, options } if is_folded => {
                    let option = options[random.random_range(0..options.len())].clone();
                    (PlaceKind::Choose, line, String::new(), Value::Symbol(option))
                }
                waiting => {
                    if waiting == Waiting::Terminated {
                        add("assert(it_status_of(&c) >= IT_ENDED);".to_owned());
                    }
                    break;
                }
            };
            let is_here = |it: &&crate::tasks::device::Place| {
                (it.kind, it.line) == (kind, line)
                    && it.statement.starts_with(text.trim_end_matches(';'))
            };
            let [place] = Vec::from_iter(device.places.iter().filter(is_here))[..] else {
                return None;
            };
            let place = device.places.element_offset(place)?;
            for (at, name) in device.variables.iter().enumerate() {
                let value = in_c(&run.value(name).unwrap());
                add(format!(
                    "assert(it_place_of(&c) != {place} || it_value(&c, {at}) == IT_NONE || it_value(&c, {at}) == {value});"
                ));
            }
            add(format!("assert(it_observe(&c, {place}, {}));", in_c(&input)));
            match kind {
                PlaceKind::Observe => run.observe(&input, budget),
                _ => run.choose(&input.to_string(), budget),
            }
            .ok()?;
        }
    }
    Some(checks)
}

fn model(text: &str, question: &Question) -> Model {
    Program::parse("test */ ??/ é\\", text).and_then(|it| it.compile(question)).unwrap()
}

/// Drives the best policy, or else the folded controller. Returns the file and the checks, if there were any.
fn compare(model: &Model, as_policy: bool) -> Option<(String, String)> {
    let (budget, mut deployment) = (&Budget::default(), DeployOptions::default());
    let best = Options { objective: Some(Objective::Max), ..Options::default() };
    let (file, device) = if as_policy {
        let policy = model.policy(&best, budget).unwrap();
        deployment.policy = SavedPolicy::parse("best", &policy.to_json()).ok();
        (policy.to_c("it").unwrap(), policy.found.view().device())
    } else {
        let folded = model.mc(&best, budget).ok()?.controller(budget).ok()?;
        (folded.to_c("it").unwrap(), folded.device())
    };
    let checks = runs(&device, &model.deploy(&deployment, budget).ok()?, !as_policy)?;
    check(&file, &checks);
    Some((file, checks))
}

#[test]
fn a_policy_in_c_makes_the_choices_of_its_deployment() {
    let tiger = include_str!("../../../examples/tiger_choice.pblimp");
    let (file, checks) =
        compare(&model(tiger, &Question::default().reward("payoff")), true).unwrap();
    assert!(["listen", "left", "right"].iter().all(|it| checks.contains(&format!("\"{it}\""))));
    assert!(file.contains(" * Guarantee: optimal, with reward payoff") && file.is_ascii());
}

#[test]
fn a_folded_controller_in_c_ends_when_its_program_does() {
    let treatment = include_str!("../../../examples/treatment.pblimp");
    let question = Question::default().constants("q=0.1").unwrap().post("Pr(sick)");
    let (file, checks) = compare(&model(treatment, &question), false).unwrap();
    assert!(checks.contains("IT_ENDED") && file.matches("IT_GUARD_LINE").count() == 1);
    // One negative test leaves a chance of 27/274, which is below q.
    let negative = "it_start(&c, 0); assert(it_decide(&c, it_place_of(&c)) == 1);
        assert(!it_observe(&c, IT_OBSERVE_test, 2) && it_observe(&c, IT_OBSERVE_test, 0));
        assert(it_decide(&c, it_place_of(&c)) == 0 && it_status_of(&c) == IT_ENDED);";
    check(&file, negative);
}

#[test]
fn random_programs_decide_in_c_as_they_do_when_deployed() {
    let mut compared = [0, 0];
    for_seeds(0..120, |seed| {
        let text = Generator::new(seed).program();
        let model = model(&text, &Question::default().post("Ex(x * h[0] + z) + a * t + o[1]"));
        let as_policy = model.core().has_choose() && seed % 4 > 0;
        let is_wanted = as_policy || seed % 2 == 0;
        match (is_wanted && !text.contains("condition"))
            .then(|| compare(&model, as_policy))
            .flatten()
        {
            Some(_) => compared[usize::from(as_policy)] += 1,
            None => skip_seed(),
        }
    });
    compared.into_iter().for_each(|count| assert_covered(count, 4));
}

#[test]
fn names_stay_text_and_apart() {
    let text = "enum Größe, Gru00F6u00DFe, NONE; x = sample(0.5|Größe> + 0.3|Gru00F6u00DFe> + 0.2|NONE>);
        observe x; discount 0.9;
        choose int { reward r += Pr(x = Größe); } or é { reward r += Pr(x = NONE) /* @STATES@ $ */; }";
    let (file, checks) = compare(&model(text, &Question::default().reward("r")), true).unwrap();
    assert!(checks.contains("\"int\"") && file.contains("IT_NAME_Gru00F6u00DFe_2"));
}

#[test]
fn a_mixture_picks_its_controller_by_the_coin() {
    let text = "choose safe { reward cost += 4; } or bold { lost = 1; }";
    let request = crate::McRequest::from(Question::default()).minimise("reward cost");
    let model =
        Program::parse("mixed", text).unwrap().compile(&request.require("lost <= 0.25").unwrap());
    let file =
        model.unwrap().policy(&Options::default(), &Budget::default()).unwrap().to_c("it").unwrap();
    let bold = "int bold = 0;
        for (uint64_t top = 0; top < 256; top++) {
            it_start(&c, top << 56 | UINT64_C(1) << 55);
            bold += it_decide(&c, IT_CHOOSE_LINE_1) == IT_NAME_bold;
        }
        assert(bold == 64);";
    check(&file, bold);
    assert!(file.contains("and lost <= 0.25"));
}

#[test]
fn copies_of_a_statement_share_a_place_unless_one_is_left_out() {
    let text = "hidden a, b; proc decide(v, o) { if (Pr(v) > 0.5) { o = 1; } }
        a = sample(bernoulli(0.9)); b = sample(bernoulli(0.1)); decide(a, u); decide(b, w);";
    let decisions = |post, calls: &str| {
        let (file, _) = compare(&model(text, &Question::default().post(post)), false).unwrap();
        check(&file, &format!("it_start(&c, 0); {calls}"));
    };
    decisions(
        "u + w",
        "assert(it_decide(&c, IT_GUARD_LINE_1) == 1 && it_decide(&c, IT_GUARD_LINE_1) == 0);",
    );
    decisions(
        "w",
        "assert(it_decide(&c, IT_GUARD_LINE_1) == IT_NONE && it_decide(&c, IT_GUARD_LINE_1_2) == 0);",
    );

    let pomdp =
        "discount: 0.9\nvalues: reward\nstates: 2\nactions: a b\nobservations: x y\nT: * uniform
        O: *\n0.9 0.1\n0.1 0.9\nR: a : 0 : * : * 1\nR: b : 1 : * : * 1\nT: * identity\n";
    let model =
        Program::parse_pomdp("two.pomdp", pomdp).unwrap().compile(&Question::default()).unwrap();
    let policy = model.policy(&Options::default(), &Budget::default()).unwrap();
    assert_eq!(policy.found.view().device().places.len(), 2);
}
