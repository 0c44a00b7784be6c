//! Z3, as a process that reads SMT-LIB.

use std::ffi::OsString;
use std::process::Command;
use std::time::Duration;

use dashu_ratio::RBig;

use crate::base::budget::{Budget, Limit};
use crate::base::decimal::{self, Limits};
use crate::base::diagnostic::Diagnostic;
use crate::base::process;

/// Z3's `rlimit` counts steps whatever the length of their numbers, so a query within it can still take
/// hours. A query therefore also gets this much time for each unit of `rlimit`, which is about ten
/// times what a unit usually takes.
const TIME_PER_WORK: Duration = Duration::from_micros(5);
/// The exit status of Z3 when it passes its `-memory`, or the system gives it no more.
const OUT_OF_MEMORY: i32 = 101;

/// The path of Z3's executable.
#[derive(Clone)]
pub(crate) struct Z3(OsString);

#[derive(Debug, PartialEq)]
pub(super) enum Reply {
    Unsatisfiable,
    /// The values of the unknowns that were asked for. Irrational ones are rounded.
    Satisfiable(Vec<RBig>),
    Unknown(String),
    Stopped(Limit),
}

impl Z3 {
    pub fn from_environment() -> Self {
        Self(process::locate(Some("PBLIMP_Z3"), "z3").next().map_or("z3".into(), Into::into))
    }

    #[cfg(test)]
    pub fn missing() -> Self {
        Self("no such program".into())
    }

    /// Asks whether the assertions can hold together. `work` is Z3's `rlimit`, which counts steps and not time.
    pub(super) fn check(
        &self,
        assertions: &str,
        unknowns: &[String],
        work: u32,
        budget: &Budget,
    ) -> Result<Reply, Diagnostic> {
        let values = format!("(get-value (0 {}))", unknowns.join(" "));
        let decimal = "(set-option :pp.decimal true) (set-option :pp.decimal_precision 30)";
        let check = format!("(set-option :rlimit {work}) (check-sat) (set-option :rlimit 0)");
        let script = format!("{assertions}{check}\n{values}\n{decimal}\n{values}\n");
        let mut command = Command::new(&self.0);
        command.args(["-smt2", "-in"]);
        let own = &budget.clone().with_timeout(TIME_PER_WORK * work);
        // With its own timeout, Z3 ends even if this process is killed first.
        command.args(own.remaining().map(|left| format!("-T:{}", left.as_secs() + 2)));
        command
            .args(budget.memory_limit().map(|bytes| format!("-memory:{}", (bytes >> 20).max(64))));
        match process::run(&mut command, &script, own) {
            Ok(Ok(finished)) => Ok(outcome(&finished, unknowns.len())),
            Ok(Err(Limit::Time)) if budget.check().is_ok() => {
                Ok(Reply::Unknown("Z3 found no answer in the time for one question".to_owned()))
            }
            Ok(Err(limit)) => Ok(Reply::Stopped(limit)),
            Err(error) => Err(Diagnostic::error(format!("cannot run Z3 as `{}`: {error}", self.0.display()))
                .help("install it with `pip install z3-solver`, then put `z3` on PATH or its path in PBLIMP_Z3")),
        }
    }
}

fn outcome(finished: &process::Finished, unknowns: usize) -> Reply {
    match finished.status.code() {
        Some(OUT_OF_MEMORY) => Reply::Stopped(Limit::Memory),
        _ => reply(&finished.output, &finished.errors, unknowns),
    }
}

/// The answer must be the first line: an error before it means that Z3 has skipped an assertion.
fn reply(output: &str, errors: &str, unknowns: usize) -> Reply {
    let (first, rest) = output.split_once('\n').unwrap_or((output, ""));
    match first.trim() {
        "unsat" => Reply::Unsatisfiable,
        "sat" => model(rest, unknowns).map_or_else(
            || Reply::Unknown("Z3's model cannot be read".to_owned()),
            Reply::Satisfiable,
        ),
        "unknown" => Reply::Unknown("Z3 found no answer within its limit on work".to_owned()),
        "" => Reply::Unknown(format!("Z3 gave no answer {}", errors.trim()).trim().to_owned()),
        other => Reply::Unknown(format!("Z3 answered `{other:.200}`")),
    }
}

/// Reads the values of the unknowns. Z3 prints them twice, exactly and as decimals, and an irrational
/// value is taken from the decimals. Each list starts with a dummy entry, because SMT-LIB forbids an
/// empty list.
fn model(text: &str, unknowns: usize) -> Option<Vec<RBig>> {
    let spaced = text.replace('(', " ( ").replace(')', " ) ");
    let (mut depth, mut pairs) = (0_usize, Vec::<Vec<&str>>::new());
    for token in spaced.split_whitespace() {
        match token {
            "(" if depth == 1 => pairs.push(Vec::new()),
            "(" | ")" => {}
            _ => pairs.last_mut()?.push(token),
        }
        depth = (depth + usize::from(token == "(")).checked_sub(usize::from(token == ")"))?;
    }
    let value = |index: usize| match pairs.get(index)?[..] {
        [_, number] => decimal(number),
        [_, "/", top, bottom] => Some(decimal(top)? / decimal(bottom).filter(|it| !it.is_zero())?),
        _ => None,
    };
    (1..=unknowns).map(|index| value(index).or_else(|| value(index + unknowns + 1))).collect()
}

fn decimal(text: &str) -> Option<RBig> {
    decimal::parse(text.trim_end_matches('?'), Limits::LITERAL).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_clean_answer_counts() {
        assert_eq!(
            reply("unsat\n(error \"model is not available\")\n", "", 1),
            Reply::Unsatisfiable
        );
        for output in ["(error \"line 3\")\nunsat\n", "unknown\n", "timeout\n", "", "sat\n(("] {
            assert!(matches!(reply(output, "", 1), Reply::Unknown(_)), "{output}");
        }
    }

    /// The first `check-sat` comes before the limit on work is set, and has to factor 2^137 - 1.
    #[test]
    #[ignore = "needs Z3"]
    fn a_question_ends_though_its_work_is_not_counted() {
        let factoring = "(declare-const p (_ BitVec 80)) (declare-const q (_ BitVec 80))
            (assert (= (bvmul ((_ zero_extend 80) p) ((_ zero_extend 80) q))
                       (bvlshr (bvnot (_ bv0 160)) (_ bv23 160))))
            (check-sat)";
        let ask = |work, budget| Z3::from_environment().check(factoring, &[], work, &budget);
        let reply = ask(50_000, Budget::default()).unwrap();
        assert!(matches!(&reply, Reply::Unknown(it) if it.contains("time")), "{reply:?}");
        let brief = Budget::default().with_timeout(Duration::from_millis(100));
        assert_eq!(ask(u32::MAX, brief).unwrap(), Reply::Stopped(Limit::Time));
    }

    /// A multiplier of 4000 bits has millions of gates.
    #[test]
    #[ignore = "needs Z3"]
    fn running_out_of_memory_is_a_limit() {
        let product = "(declare-const p (_ BitVec 4000)) (declare-const q (_ BitVec 4000))
            (assert (= (bvmul p q) (bvadd (bvmul p p p) (_ bv23 4000)))) (check-sat)";
        let mut z3 = Command::new(Z3::from_environment().0);
        z3.args(["-smt2", "-in", "-memory:64"]);
        let finished = process::run(&mut z3, product, &Budget::default()).unwrap().unwrap();
        assert_eq!(outcome(&finished, 0), Reply::Stopped(Limit::Memory));
    }

    #[test]
    fn irrational_values_fall_back_on_their_decimals() {
        let output = "sat\n((0 0) (a (/ 1.0 3.0)) (b (root-obj (+ (^ x 2) (- 2)) 2)) (c 7))\n\
            ((0 0) (a 0.33?) (b 1.41?) (c 7))";
        let values = ["1/3", "141/100", "7"].map(|text| text.parse().unwrap());
        assert_eq!(reply(output, "", 3), Reply::Satisfiable(values.to_vec()));
    }
}
