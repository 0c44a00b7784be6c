//! Tables from files.

use std::fs;

use crate::run::{Output, run_on};

/// Runs `pblimp-mc` with T read from a file of this name and content.
fn with_file(program: &str, name: &str, content: impl AsRef<[u8]>, options: &str) -> Output {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join(name);
    fs::write(&path, content).unwrap();
    let options = options.replace("FILE", &format!("'{}'", path.display()));
    run_on(program, &format!("pblimp-mc - --const 'T=@{},n=1' {options}", path.display()))
}

fn mean(program: &str, name: &str, content: impl AsRef<[u8]>) -> serde_json::Value {
    let output = with_file(program, name, content, "--post 'Ex(x)' --json");
    output.json(0)["results"][0]["exact"].clone()
}

const ROW: &str = "x = sample(categorical(T[n]));";

#[test]
fn every_form_of_a_file_gives_the_same_answer() {
    let sheet = "Größe;klein;groß\r\nA;50 %;50 %\r\nB;0,3;0,7\r\n";
    let utf16: Vec<u8> = format!("\u{feff}{}", sheet.replace(';', "\t"))
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect();
    let latin1: Vec<u8> = sheet.chars().map(|c| c as u8).collect();
    for (name, content) in [
        ("clean.csv", &b"0.5,0.5\n0.3,0.7\n"[..]),
        ("a, b.CSV", sheet.as_bytes()),
        ("unicode.txt", &utf16),
        ("legacy.csv", &latin1),
        ("t.json", b"[[0.5, 0.5], [0.3, 0.7]]"),
    ] {
        assert_eq!(mean(ROW, name, content), "7/10", "{name}");
    }
    let inline =
        run_on(ROW, "pblimp-mc - --const 'T=[[0.5,0.5],[0.3,0.7]],n=1' --post 'Ex(x)' --json");
    assert_eq!(inline.json(0)["results"][0]["exact"], "7/10");
}

#[test]
fn a_program_that_does_not_fit_a_file_is_told_the_other_reading() {
    let (flat, rows) = ("x = sample(bernoulli(T[n] / 4));", "x = sample(|T[n][1]>);");
    assert_eq!(mean(flat, "t.csv", "0,25\n0,75\n"), "3/16");
    assert_eq!(mean(rows, "t.csv", "1,25\n2,75\n"), "75");
    for (program, content, cure) in [
        (rows, "0,25\n0,75\n", "`separator=comma`"),
        (flat, "1,25\n2,75\n", "`decimal=comma`"),
        ("x = sample(weighted(T)); y = n;", "face,count\n1,25\n0,75\n", "`labels=1`"),
    ] {
        let output = with_file(program, "t.csv", content, "");
        assert!(output.status == 2 && output.stderr.contains(cure), "{output:#?}");
    }
}

#[test]
fn a_layout_follows_the_name_of_its_file() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("a, b.csv");
    fs::write(&path, "id,2020,2021\n1,0.9,0.1\n0,0.5,0.5\n").unwrap();
    let run = |layout: &str| {
        let constants = format!("T=@{}{layout},n=1", path.display());
        run_on(ROW, &format!("pblimp-mc - --const '{constants}' --post 'Ex(x)' --json"))
    };
    assert_eq!(run(":heading=yes:labels=1").json(0)["results"][0]["exact"], "1/10");
    for (layout, cause) in [
        ("", "could be a heading"),
        (":headng=yes", "did you mean `heading`"),
        (":heading=1", "one of yes, no"),
        (":heading=yes:labels=3", "nothing but labels"),
    ] {
        let output = run(layout);
        assert!(output.status == 2 && output.stderr.contains(cause), "{output:#?}");
    }
}

#[test]
fn two_tables_with_the_same_labels_need_one_order() {
    let folder = tempfile::tempdir().unwrap();
    let prior = folder.path().join("prior.csv");
    let program = "s = sample(weighted(P)); x = sample(categorical(T[s])); y = n;";
    let run = |content: &str, layout: &str| {
        fs::write(&prior, content).unwrap();
        let options = format!("--const 'P=@{}{layout}' --post 'Ex(x)' --json", prior.display());
        with_file(program, "t.csv", ",no,yes\nwell,1,0\nsick,0,1\n", &options)
    };
    let reversed = ",count\nsick,1\nwell,3\n";
    assert_eq!(run(",count\nwell,3\nsick,1\n", "").json(0)["results"][0]["exact"], "1/4");
    assert_eq!(run(reversed, ":order=file").json(0)["results"][0]["exact"], "3/4");
    let output = run(reversed, "");
    assert!(output.status == 2 && output.stderr.contains("sick, well"), "{output:#?}");
}

#[test]
fn a_file_that_will_not_do_is_named_with_the_cause() {
    for (name, content, options, cause) in [
        ("t.xlsx", "PK\x03\x04", "", "save the sheet as CSV"),
        ("t.csv", "a,b\n1,0\n0,NA\n", "", "t.csv:3:3"),
        ("t.json", "[[1, 0], [0, 1]]", "--controller FILE", "never overwritten"),
        ("t.json", "[[1, 0], [0, 1]]", "--const U=FILE", "write U=@"),
    ] {
        let output = with_file(ROW, name, content, options);
        assert!(output.status == 2 && output.stderr.contains(cause), "{output:#?}");
    }
}

#[test]
fn check_shows_tables_and_arrays_as_they_are_written() {
    let output = run_on(
        "hidden x[3]; for i in 0..2 { x[i] = sample(bernoulli(T[0][i])); }",
        "pblimp check - --const T=[[0,1,1]]",
    );
    assert!(
        output.stdout.contains("hidden: x[0] to x[2]\n")
            && output.stdout.contains("tables: T[1][3]\n"),
        "{output:#?}"
    );
}

#[test]
fn an_option_with_one_dash_is_corrected() {
    let output = run_on(ROW, "pblimp-mc - -const n=1");
    assert!(output.status == 2 && output.stderr.contains("write `--const`"), "{output:#?}");
}

#[test]
fn a_column_is_found_by_its_heading_wherever_it_stands() {
    let program = "def gain(row) = row.Reward; x = sample(|gain(T[n]) + T[len(T) - 2].unit_cost>);";
    for (name, content) in [
        ("t.csv", "reward,unit cost\n1,20\n3,40\n"),
        ("t.csv", "Unit-Cost;note;REWARD\n20;first;1\n40;;3\n"),
        ("t.csv", "day,reward,total,unit_cost,age\n0,1,21,20,NA\n1,3,43,40,7\n"),
        ("t.csv", "reward,note,unit cost\npoints,,EUR\n1,a,20\n3,b,40\n"),
        ("t.csv", "reward,unit cost\n(points),[EUR]\n1,20\n3,40\n"),
        ("t.csv", "reward,unit cost,note\n1,20,\"a;1;2;3\"\n3,40,\"b;4;5;6\"\n"),
        ("t.csv", ",unit_cost,reward,site\n1,40,3,b\n0,20,1,a\n"),
        (
            "t.json",
            r#"[{"reward": 1, "unit_cost": 2e1, "n": [1]}, {"unit_cost": "40", "reward": 3}]"#,
        ),
    ] {
        assert_eq!(mean(program, name, content), "23", "{content}");
    }
    assert_eq!(mean("x = sample(|T[n].count>);", "t.csv", "count\n5\n7\n"), "7");
}

#[test]
fn a_column_that_cannot_be_read_is_an_error_that_says_why() {
    let ward = "beds,name,cases,CASES,age\n4,a,1,2,NA\n5,b,3,4,7\n";
    for (read, name, content, says) in [
        ("T[n].bedz", "t.csv", ward, "did you mean `beds`?"),
        ("T[n].Cases", "t.csv", ward, "several columns called `Cases`"),
        ("T[n].age", "t.csv", ward, "t.csv:2:9"),
        ("T[n][0]", "t.csv", ward, "`a` is not a number"),
        ("T.beds[n]", "t.csv", "beds,cases\n4,1\n5,3\n", "write `T[i].beds`"),
        ("T[n].beds", "t.csv", "4,1\n5,3\n", "has no headings"),
        ("T[n].b", "t.json", r#"[{"a": 1}, {"a": 2, "b": 3}]"#, "a number is missing"),
        ("T[n][0]", "t.json", r#"[{"a": 1}, {"a": 2}]"#, "keys of a record have no order"),
    ] {
        let output = with_file(&format!("x = {read};"), name, content, "");
        assert!(output.status == 2 && output.stderr.contains(says), "{read}: {output:#?}");
    }
}

#[test]
fn tables_that_are_read_by_heading_may_differ_in_their_order() {
    let folder = tempfile::tempdir().unwrap();
    let [first, second] =
        [("s.csv", "a,b\n1,2\n"), ("t.csv", "b,a\n30,40\n")].map(|(name, content)| {
            fs::write(folder.path().join(name), content).unwrap();
            folder.path().join(name).display().to_string()
        });
    let tables = format!("--const 'S=@{first}' --const 'T=@{second}'");
    let output = run_on("x = S[0].a + T[0].a;", &format!("pblimp mc - {tables} --post x --json"));
    assert_eq!(output.json(0)["results"][0]["exact"], "41");
    let output = run_on("x = S[0].a + T[0].a;", &format!("pblimp check - {tables}"));
    assert!(output.stdout.contains("columns of T: b, a"), "{output:?}");
}
