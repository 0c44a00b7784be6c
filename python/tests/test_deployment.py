import pickle
import runpy
import statistics
from fractions import Fraction

import pytest

import pblimp


def test_the_averages_of_the_example_match_mc(root):
    compare = runpy.run_path(str(root / "examples/deploy.py"))["compare"]
    comparisons = compare(runs=4000, seed=1)
    assert len(comparisons) == 3
    for answer, samples in comparisons:
        error = statistics.stdev(samples) / len(samples) ** 0.5
        assert abs(statistics.fmean(samples) - answer.lower) < 4 * error < 0.4 * answer.lower


def test_the_belief_follows_bayes_rule(treatment):
    run = treatment.deploy(const={"q": 0.1})
    # After one dose the patient is sick with chance 0.9 * 0.75, and the test errs with chance 0.05.
    sick, errs = Fraction(27, 40), Fraction(1, 20)
    negative = sick * errs + (1 - sick) * (1 - errs)
    assert (run.waiting, run.statement, run.belief("sick")[1]) == ("observe", "observe test", sick)
    assert run.forecast()[0] == negative and run.belief("sick", "test")[1, 0] == sick * errs
    other = run.copy()
    run.observe(False)
    assert run.ended and run.belief("sick")[1] == sick * errs / negative == Fraction(27, 274)
    assert not other.ended
    run.restart()
    assert run.belief("sick")[1] == sick


def test_the_caller_chooses_without_a_policy():
    text = """enum Red, Green; observable n in -5..5; light = sample(0.5|Red> + 0.5|Green>);
              choose look { seen = observe light; } or wait { n = -2; }"""
    run = pblimp.parse(text).deploy()
    assert (run.waiting, run.options) == ("choose", ["look", "wait"])
    waiting = run.copy()
    waiting.choose("wait")
    assert (waiting["n"], waiting.choices, waiting.waiting) == (-2, ["wait"], "terminated")
    run.choose("look")
    with pytest.raises(pblimp.Error, match="it expects `Red` or `Green`") as raised:
        run.observe("Blue")
    assert raised.value.diagnostics[0].line == 2
    run.observe("Green")
    assert (run["seen"], run.belief("light")) == ("Green", {"Green": 1})


def test_a_policy_that_is_cut_off_hands_the_choice_back(example):
    tiger = example("tiger_choice")
    policy = tiger.policy(reward="payoff", max=True, engine="unfold", max_states=4)
    assert not policy.complete
    run = tiger.deploy(policy=policy)
    for _ in range(100):
        if run.waiting == "observe":
            run.observe(1)
    assert run.options == ["listen", "left", "right"]


def test_a_policy_survives_a_comment_and_warns_of_other_numbers():
    text = "const p = 0.9; choose { x = sample(bernoulli(p)); } or { x = sample(bernoulli(0.5)); }"
    policy = pblimp.parse(text).policy(post="Pr(x)", max=True)
    edited = pblimp.parse("// A comment.\n" + text)
    assert edited.deploy(policy=policy).choices == ["option1"]
    with pytest.warns(pblimp.ProgramWarning, match="`p` was 9/10, and is 1/10"):
        edited.deploy(policy=policy, const={"p": 0.1})
    with pytest.warns(pblimp.ProgramWarning, match="is void"):
        edited.simulate(post="Pr(x)", policy=policy, const={"p": 0.1})
    swapped = (
        "const p = 0.9; choose { x = sample(bernoulli(0.5)); } or { x = sample(bernoulli(p)); }"
    )
    with pytest.raises(pblimp.Error, match="does not fit"):
        pblimp.parse(swapped).deploy(policy=policy)


def test_a_pickled_deployment_goes_on_where_it_was(example):
    tiger = example("tiger_choice")
    run = tiger.deploy(policy=tiger.policy(reward="payoff", max=True))
    run.observe(1)
    run.observe(True)
    again = pickle.loads(pickle.dumps(run))
    assert again.belief("tiger") == run.belief("tiger")
    again.observe(1)
    again.observe(True)
    assert (run.choices, again.choices) == (["listen"], ["left"])


def test_a_pickle_keeps_the_toss_of_a_mixture_and_the_ticks():
    text = "tick; choose safe { reward cost += 4; } or bold { lost = 1; } tick; observe 1; tick;"
    program = pblimp.parse(text)
    policy = program.policy(minimise="reward cost", require="lost <= 0.5")
    run, taken = program.deploy(policy=policy, waits_at_ticks=True, seed=0), set()
    for _ in range(12):
        run.restart()
        run.tick()
        again = pickle.loads(pickle.dumps(run))
        assert (again.waiting, again.ticks) == ("tick", 1)
        assert again.choices_by_tick == run.choices_by_tick == {1: run.choices}
        taken |= set(run.choices)
    assert taken == {"safe", "bold"}


def test_a_pickle_keeps_the_constants_that_were_given():
    constants = {"q": 0.5}
    program = pblimp.parse("const q; x = sample(bernoulli(q)); u = Pr(x) > 0.3; observe x;")
    run = program.deploy(const=constants)
    constants["q"] = 0.1
    assert pickle.loads(pickle.dumps(run))["u"] == 1


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [("a.pblimp", "0.3", "0.9"), ("a.pblimp", "q = 1", "q = 0.5"), ("t.csv", "0.5", "0.1")],
)
def test_a_pickle_notices_an_edit_of_its_files(tmp_path, name, old, new):
    text = "const T; const q = 1; x = sample(bernoulli(q * T[0])); u = Pr(x) > 0.3; observe x;"
    (tmp_path / "a.pblimp").write_text(text)
    (tmp_path / "t.csv").write_text("0.5\n0.25\n")
    run = pblimp.load(tmp_path / "a.pblimp").deploy(const={"T": tmp_path / "t.csv"})
    stored = pickle.dumps(run)
    (tmp_path / "a.pblimp").write_text(f"// A comment changes nothing.\n{text}")
    assert pickle.loads(stored)["u"] == 1
    (tmp_path / name).write_text((tmp_path / name).read_text().replace(old, new))
    with pytest.raises(pblimp.Error, match="has changed since"):
        pickle.loads(stored)


def test_a_pickle_notices_another_policy_in_its_file(tmp_path):
    program = pblimp.parse("choose low { reward gain += 1; } or high { reward gain += 2; }")
    path = tmp_path / "policy.json"
    path.write_text(program.policy(reward="gain", max=True).to_json())
    stored = pickle.dumps(program.deploy(policy=path))
    assert pickle.loads(stored).choices == ["high"]
    path.write_text(program.policy(reward="gain", min=True).to_json())
    with pytest.raises(pblimp.Error, match="has changed since"):
        pickle.loads(stored)
