//! Runs the steps of the composite action in `ci/recipes/gate-action`, as GitHub's runner would.

use std::collections::HashMap;

use crate::*;

/// The values of the expressions that the action may use, such as `inputs.suite`.
type Context = HashMap<String, String>;

/// The value of `${{ a || b }}`: the first of its terms that is not empty.
fn evaluate(expression: &Value, context: &Context) -> String {
    let text = expression.as_str().unwrap();
    let terms = text.strip_prefix("${{").unwrap().strip_suffix("}}").unwrap();
    let mut values = terms.split("||").map(|term| &context[term.trim()]);
    values.find(|value| !value.is_empty()).cloned().unwrap_or_default()
}

/// What a job that used the action has to show.
struct Job {
    /// The first step that failed, or else the last.
    last_step: Ran,
    summary: String,
    verdicts: Option<Value>,
}

/// Runs the action in a shallow clone of `origin`. `base` is the pull request's base commit.
fn run_action(folder: &Folder, base: &str, inputs: &[(&str, &str)]) -> Job {
    let path = in_crate("../ci/recipes/gate-action");
    let text = std::fs::read_to_string(path.join("action.yml")).unwrap();
    let action: Value = serde_yaml::from_str(&text).unwrap();
    let mut context = Context::from([("github.event.pull_request.base.sha".into(), base.into())]);
    for (name, input) in action["inputs"].as_object().unwrap() {
        let given = inputs.iter().find(|(key, _)| key == name).map(|&(_, value)| value);
        let value = given.or(input["default"].as_str()).unwrap();
        context.insert(format!("inputs.{name}"), value.into());
    }
    folder.write("summary", "");
    folder.shell("rm -rf checkout; git clone -q --depth 1 file://$PWD/origin checkout").exits(0);

    let mut last_step = None;
    for step in action["runs"]["steps"].as_array().unwrap() {
        let script = step["run"].as_str().unwrap();
        assert!(step["shell"] == "bash" && !script.contains("${{"), "{step}");
        folder.write("step", script).write("outputs", "");
        let variables = step["env"].as_object().into_iter().flatten();
        let mut bash = folder.command("bash");
        bash.args(["--noprofile", "--norc", "-eo", "pipefail"])
            .arg(folder.path("step"))
            .current_dir(folder.path("checkout"))
            .env("GITHUB_ACTION_PATH", &path)
            .env("GITHUB_OUTPUT", folder.path("outputs"))
            .env("GITHUB_STEP_SUMMARY", folder.path("summary"))
            .env("RUNNER_TEMP", folder.path(""))
            .env("PATH", format!("{}:{}", folder.path("bin").display(), env!("PATH")))
            .envs(variables.map(|(name, value)| (name, evaluate(value, &context))));
        let ran = Ran::from(bash.output().unwrap());
        for line in folder.read("outputs").lines() {
            let (name, value) = line.split_once('=').unwrap();
            let id = step["id"].as_str().unwrap();
            context.insert(format!("steps.{id}.outputs.{name}"), value.into());
        }
        let has_failed = ran.status != Some(0);
        last_step = Some(ran);
        if has_failed {
            break;
        }
    }
    let has_gated = context.contains_key("steps.gate.outputs.verdicts");
    let verdicts_path =
        has_gated.then(|| evaluate(&action["outputs"]["verdicts"]["value"], &context));
    Job {
        last_step: last_step.unwrap(),
        summary: folder.read("summary"),
        verdicts: verdicts_path.map(|path| folder.json(&path)),
    }
}

/// Commits to `origin` a planted allocator that adds this many bytes to each block. Returns the id.
fn commit_allocator(folder: &Folder, added_bytes: usize) -> String {
    let script = format!(
        r#"git init -q origin; cd origin
        sed 's/"GROW", 0/"GROW", {added_bytes}/' $CRATE/tests/cli/c/planted.c >mine.c
        printf 'allocators: [system]\nworkloads: [{{name: w, pattern: batch, ops: 8k, live: 8k}}]' >'my suite.yaml'
        git add .; git -c user.name=test -c user.email=test@localhost commit -q --allow-empty -m change
        git rev-parse HEAD"#
    );
    folder.shell(&script).exits(0).out.trim().into()
}

const INPUTS: [(&str, &str); 5] = [
    ("build", "mkdir out\ncc -shared -fPIC -fno-builtin -o 'out/lib mine.so' mine.c"),
    ("product", "out/lib mine.so"),
    ("suite", "my suite.yaml"),
    ("threshold", "300%"),
    ("budget", "5s"),
];

#[test]
#[ignore = "needs git"]
fn the_action_gates_a_pull_request_and_writes_the_summary() {
    let folder = Folder::new();
    let inputs = [&INPUTS[..], &[("weir", WEIR)]].concat();
    let lean = commit_allocator(&folder, 0);
    let grown = commit_allocator(&folder, 2000);
    let job = run_action(&folder, &lean, &inputs);
    job.last_step.exits(1);
    assert!(job.summary.contains("REGRESSION") && job.summary.contains("| w |"), "{}", job.summary);
    assert!(job.verdicts.unwrap()["cases"][0]["note"].as_str().unwrap().contains("memory"));

    // The input `base` overrides the pull request's.
    let job = run_action(&folder, &lean, &[&inputs[..], &[("base", &grown)]].concat());
    job.last_step.exits(0);
    assert!(job.summary.contains("no regression") && job.verdicts.unwrap()["passed"] == true);

    assert!(run_action(&folder, "", &inputs).last_step.exits(2).out.contains("not a pull request"));
    let job = run_action(&folder, &lean, &[&[("build", "exit 7")], &inputs[..]].concat());
    assert!(job.last_step.status == Some(7) && job.verdicts.is_none());
}

#[test]
#[ignore = "needs git"]
fn the_action_builds_its_own_weir_if_it_is_given_none() {
    let folder = Folder::new();
    // A real build would take minutes, so this stands in for `cargo install --locked --path P --root R`.
    let cargo = format!(
        "#!/bin/sh -e\ngrep -q '^name = \"weir-harness\"' \"$4/Cargo.toml\"\n\
         mkdir \"$6/bin\"\nln -s '{WEIR}' \"$6/bin/weir\"\n"
    );
    folder.write("cargo", cargo).shell("install -D cargo bin/cargo").exits(0);
    let base = commit_allocator(&folder, 0);
    run_action(&folder, &base, &INPUTS).last_step.exits(0);
}
