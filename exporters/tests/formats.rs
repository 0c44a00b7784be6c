//! The writers on small models whose files can be worked out by hand.

use std::collections::BTreeMap;
use std::io::Read;

use pblimp_exporters::{
    Choice, Discounted, Error, Expectation, Format, Fraction, Kind, Model, Names, Part, Schema,
    UBig, Variable, Writer,
};
use serde_json::{Value, json};

/// State 0 earns 3/2 and stays with weights 1 and 1 on two branches, or leaves with `weight`.
struct Leaky {
    schema: Schema,
    weight: UBig,
    variables: Vec<Variable>,
}

impl Leaky {
    fn new(kind: Kind, weight: impl Into<UBig>) -> Self {
        let (labels, rewards) = (vec!["done".into(), "never".into()], vec!["cost".into()]);
        let comments = vec!["two\nlines \"quoted\" \\N &lt;".into()];
        Self {
            schema: Schema { labels, rewards, comments, ..Schema::new(kind) },
            weight: weight.into(),
            variables: Vec::new(),
        }
    }
}

impl Model for Leaky {
    fn schema(&self) -> &Schema {
        &self.schema
    }

    fn states(&self) -> usize {
        2
    }

    fn branches(&self, choice: Choice) -> usize {
        [3, 1][choice.state]
    }

    fn target(&self, choice: Choice, branch: usize) -> usize {
        usize::from(choice.state == 1 || branch == 1)
    }

    fn probability(&self, choice: Choice, branch: usize) -> Fraction {
        match (choice.state, branch) {
            (1, _) => Fraction::ONE,
            (_, 1) => Fraction::new(self.weight.clone(), &self.weight + 2_u8),
            _ => Fraction::new(1_u8, &self.weight + 2_u8),
        }
    }

    fn reward(&self, choice: Choice, _: usize) -> Fraction {
        if choice.state == 0 { Fraction::new(3_u8, 2_u8) } else { Fraction::ZERO }
    }

    fn has_label(&self, state: usize, label: usize) -> bool {
        (state, label) == (1, 0)
    }

    fn variables(&self) -> &[Variable] {
        &self.variables
    }

    fn valuation(&self, state: usize) -> &[i32] {
        &[[0, 7], [-2, 5000]][state][..self.variables.len()]
    }

    fn expectations(&self) -> Vec<Expectation> {
        let until = vec![("done".into(), true), ("never".into(), false)];
        vec![Expectation { name: "least".into(), structure: "cost".into(), minimum: true, until }]
    }
}

fn bytes(writer: Writer, model: &Leaky, part: Part) -> Vec<u8> {
    let mut bytes = Vec::new();
    writer.write(model, part, &mut bytes).unwrap();
    bytes
}

fn text(format: Format, model: &Leaky) -> String {
    String::from_utf8(bytes(Writer::new(format), model, Part::Main)).unwrap()
}

fn archive(model: &Leaky, fractions: bool) -> BTreeMap<String, Vec<u8>> {
    let bytes = bytes(Writer::new(Format::Umb).with_fractions(fractions), model, Part::Main);
    let mut archive = tar::Archive::new(&bytes[..]);
    let members = archive.entries().unwrap().map(|entry| {
        let (mut entry, mut contents) = (entry.unwrap(), Vec::new());
        entry.read_to_end(&mut contents).unwrap();
        (entry.path().unwrap().display().to_string(), contents)
    });
    members.collect()
}

fn words(bytes: &[u8]) -> Vec<u64> {
    bytes.as_chunks().0.iter().map(|&word| u64::from_le_bytes(word)).collect()
}

#[test]
fn long_fractions_get_a_common_exponent_in_prism() {
    assert_eq!(Fraction::new(1_u8, i32::MAX as u32).to_prism(), "1/2147483647");
    assert_eq!(Fraction::new(1_u8, 1_u32 << 31).to_prism(), "1e-9/2147483648e-9");
}

#[test]
fn explicit_files_add_up_branches_with_one_target() {
    let (model, writer) = (Leaky::new(Kind::Chain, 6_u8), Writer::new(Format::Explicit));
    assert_eq!(text(Format::Explicit, &model), "2 3\n0 0 0.25\n0 1 0.75\n1 1 1.0\n");
    assert_eq!(
        bytes(writer.with_fractions(true), &model, Part::Main),
        b"2 3\n0 0 1/4\n0 1 3/4\n1 1 1\n"
    );
    let rewards = bytes(writer, &Leaky::new(Kind::Mdp, 6_u8), Part::Rewards(0));
    assert_eq!(rewards, b"# Reward structure \"cost\"\n2 2 2\n0 0 0 1.5\n0 0 1 1.5\n");
}

#[test]
fn drn_gives_an_unused_label_a_state_of_its_own() {
    let drn = text(Format::Drn, &Leaky::new(Kind::Chain, 6_u8));
    assert!(drn.contains("@nr_states\n3\n@nr_choices\n3\n@model\nstate 0 [3/2] init\n"), "{drn}");
    assert!(drn.ends_with("state 2 [1] never\n\taction step\n\t\t0 : 1\n"), "{drn}");
}

#[test]
fn umb_holds_the_matrix_row_by_row() {
    let members = archive(&Leaky::new(Kind::Mdp, 6_u8), false);
    assert_eq!(words(&members["state-to-choices.bin"]), [0, 1, 2]);
    assert_eq!(words(&members["choice-to-branches.bin"]), [0, 2, 3]);
    assert_eq!(words(&members["branch-to-target.bin"]), [0, 1, 1]);
    assert_eq!(words(&members["branch-to-probability.bin"]), [0.25, 0.75, 1.0].map(f64::to_bits));
    assert_eq!(words(&members["annotations/aps/0/states/values.bin"]), [0b10]);
}

#[test]
fn umb_leaves_room_for_the_sign_of_a_numerator() {
    let weight = (1_u64 << 63) + 1;
    let members = archive(&Leaky::new(Kind::Chain, weight), true);
    let expected = [2, 0, weight + 2, 0, weight, 0, weight + 2, 0, 1, 0, 1, 0];
    assert_eq!(words(&members["branch-to-probability.bin"]), expected);
    assert_eq!(words(&members["annotations/rewards/0/states/values.bin"]), [3, 2, 0, 1]);
}

#[test]
fn a_probability_below_the_least_double_stays_positive() {
    let members = archive(&Leaky::new(Kind::Chain, UBig::ONE << 2000), false);
    assert_eq!(words(&members["branch-to-probability.bin"])[0], f64::MIN_POSITIVE.to_bits());
}

#[test]
fn json_has_fractions_in_lowest_terms() {
    let model: Value =
        serde_json::from_str(&text(Format::Json, &Leaky::new(Kind::Chain, 6_u8))).unwrap();
    let choice = &model["states"][0]["choices"][0];
    assert_eq!(choice["rewards"], json!({"cost": "3/2"}));
    assert_eq!(
        choice["transitions"][1],
        json!({"target": 1, "probability": "3/4", "observation": null})
    );
}

#[test]
fn jani_has_no_integer_of_64_bits() {
    let jani = text(Format::Jani, &Leaky::new(Kind::Chain, u64::MAX - 2));
    assert!(jani.contains(r#""left":1e-19,"right":18446744073709551615e-19"#), "{jani}");
}

#[test]
fn variables_are_shown_in_every_format_that_has_them() {
    let variables = [("x", -2..=0), ("wide", 7..=5000)];
    let variables = variables.map(|(name, range)| Variable { name: name.into(), range }).to_vec();
    let model = Leaky { variables, ..Leaky::new(Kind::Chain, 6_u8) };
    let prism = text(Format::Prism, &model);
    for part in
        ["  x : [-2..0] init 0;", "3/4:(s'=1)&(x'=-2) +", "formula wide = (s<1 ? 7 : 5000);"]
    {
        assert!(prism.contains(part), "{part} in {prism}");
    }
    let states = bytes(Writer::new(Format::Explicit), &model, Part::States);
    assert_eq!(
        states,
        b"(s,is_done,is_never,x,wide)\n0:(0,false,false,0,7)\n1:(1,true,false,-2,5000)\n"
    );
    let valuations = [0, 0, 7, 1, -2, 5000].map(i32::to_le_bytes).concat();
    assert_eq!(archive(&model, false)["valuations/states/valuations.bin"], valuations);
    assert!(text(Format::Jani, &model).contains(r#"{"ref":"x","value":-2}"#));
}

#[test]
fn jani_earns_on_destinations_and_carries_its_properties() {
    let jani: Value =
        serde_json::from_str(&text(Format::Jani, &Leaky::new(Kind::Mdp, 6_u8))).unwrap();
    let edge = &jani["automata"][0]["edges"][0];
    let earned = json!([{"ref": "cost", "value": {"op": "/", "left": 3, "right": 2}}]);
    let destinations = edge["destinations"].as_array().unwrap();
    assert!(edge.get("assignments").is_none() && destinations.len() == 3);
    assert!(destinations.iter().all(|destination| destination["assignments"] == earned));
    let reach = json!({"op": "∧", "left": "done", "right": {"op": "¬", "exp": "never"}});
    let values = json!({"op": "Emin", "exp": "cost", "accumulate": ["steps"], "reach": reach});
    assert_eq!(jani["properties"][0]["expression"]["values"], values);
}

/// [`Leaky`] as a discounted POMDP, with these observations.
fn discounted(weight: impl Into<UBig>, observations: &[&str]) -> Leaky {
    let mut model = Leaky::new(Kind::Pomdp, weight);
    model.schema.actions = vec!["reset".into()];
    model.schema.discounted = Some(Discounted {
        discount: Fraction::new(1_u8, 10_u128.pow(20)).complement(),
        has_costs: true,
        start: vec![(1, Fraction::new(2_u8, 3_u8)), (0, Fraction::new(1_u8, 3_u8))],
        observations: observations.iter().map(|&name| name.to_owned()).collect(),
    });
    model
}

#[test]
fn cassandras_format_keeps_small_chances_and_adds_up_to_one() {
    let expected = r#"# two lines "quoted" \N &lt;
discount: 0.99999999999999999999
values: cost
states: 2
actions: reset-
observations: dark never
start: 0.3333333333333333 0.6666666666666667

# State 0
O: reset- : 0 : dark 1.0
T: reset- : 0 : 0 0.000000000000000000002
T: reset- : 0 : 1 0.999999999999999999998
R: reset- : 0 : * : * 1.5

# State 1
O: reset- : 1 : dark 1.0
T: reset- : 1 : 1 1.0
"#;
    assert_eq!(text(Format::Pomdp, &discounted(10_u128.pow(21) - 2, &["dark"])), expected);
}

#[test]
fn cassandras_format_keeps_names_apart() {
    let model = discounted(6_u8, &["i=1", "i_1", "é", "u00e9", "1", "is-1", "is-1", "a b"]);
    let names = "observations: i_1_2 i_1 u00e9_2 u00e9 is-1_3 is-1 is-1_2 au0020b\n";
    assert!(text(Format::Pomdp, &model).contains(names));
}

#[test]
fn only_cassandras_format_has_a_discount() {
    for (format, model) in
        [(Format::Drn, discounted(6_u8, &["o"])), (Format::Pomdp, Leaky::new(Kind::Pomdp, 6_u8))]
    {
        let refusal = Writer::new(format).write(&model, Part::Main, &mut Vec::new());
        assert!(matches!(refusal, Err(Error::Unsupported(_))));
    }
}

#[test]
fn comments_stay_text() {
    let model = Leaky::new(Kind::Chain, 6_u8);
    for format in [Format::Prism, Format::Drn] {
        assert!(text(format, &model).starts_with("// two lines \"quoted\" \\N &lt;\n"));
    }
    assert!(text(Format::Dot, &model).contains(r#"label="two lines \"quoted\" \\N &amp;lt;\l""#));
    let jani: Value = serde_json::from_str(&text(Format::Jani, &model)).unwrap();
    assert_eq!(jani["metadata"]["description"], model.schema.comments[0]);
}

#[test]
fn names_are_distinct_identifiers() {
    let mut names = Names::default();
    let given = ["min", "café", "caf_ue9", "2 b", "x", "x", "x_2"].map(|wish| names.add(wish));
    assert_eq!(given, ["n_min", "caf_ue9", "caf_ue9_2", "n_2_u20b", "x", "x_2", "x_2_2"]);
}

#[test]
fn what_a_format_cannot_hold_is_refused_before_any_output() {
    let (mut model, mut out) = (Leaky::new(Kind::Pomdp, 6_u8), Vec::new());
    let refusal = Writer::new(Format::Jani).write(&model, Part::Main, &mut out);
    assert!(matches!(refusal, Err(Error::Unsupported(Format::Jani))));
    model.schema.labels[0] = "init".into();
    let refusal = Writer::new(Format::Drn).write(&model, Part::Main, &mut out);
    assert!(matches!(refusal, Err(Error::Name(name)) if name == "init"));
    assert!(out.is_empty());
}
