//! The JSON Schema of a suite file, with which editors check and complete suites.
//!
//! It is built at run time, because the keys depend on the patterns and pool classes that this program
//! has. It describes the usual spellings; the suite reader accepts more.

use serde_json::{Map, Value, json};
use weir_alloc::params::{GENERAL, Kind, Param};
use weir_workloads::KeyKind;

use crate::model::metric::Better;
use crate::model::registry::Registry;
use crate::system::counters::Event;

/// A value that matches the schema `one`, or a list of such values. Most such lists are sweeps.
fn swept(help: &str, one: Value) -> Value {
    json!({"description": help, "anyOf": [one, {"type": "array", "minItems": 1, "items": one}]})
}

/// A number, which may be text with a unit, or a list of them.
fn number(help: &str) -> Value {
    swept(help, json!({"type": ["number", "string"]}))
}

/// A map with these properties and no others.
fn object(properties: impl Into<Value>, required: &[&str]) -> Value {
    json!({
        "type": "object",
        "properties": properties.into(),
        "required": required,
        "additionalProperties": false,
    })
}

/// The key and the schema of one of weir's parameters.
fn param(param: &&Param) -> (String, Value) {
    let help =
        format!("{}: {}; default {}", param.help, param.kind, param.kind.show(param.default));
    let schema = match param.kind {
        Kind::Choice(words) => swept(&help, json!({"enum": words})),
        Kind::Flag => swept(&help, json!({"type": ["boolean", "string"]})),
        _ => number(&help),
    };
    (param.name.trim_start_matches("pool.").into(), schema)
}

/// An entry of `allocators`: a name, or a map of settings.
fn allocator(registry: &Registry) -> Value {
    let name = json!({"type": "string", "examples": registry.names().collect::<Vec<_>>()});
    let of_classes = weir_alloc::classes::ALL.iter().flat_map(|class| class.params);
    let pool: Map<_, _> =
        [&&weir_alloc::classes::CLASS].into_iter().chain(of_classes).map(param).collect();
    let mut keys = json!({
        "name": {"type": "string"},
        "use": name,
        "library": {"type": "string", "description": "A malloc library's path, file name or known name"},
        "program": {"type": "string", "description": "A build with its own allocator, which a workload runs as {program}"},
        "pool": {"anyOf": [pool["class"], object(pool.clone(), &[])]},
        "options": {"type": "object", "description": "Settings of jemalloc, mimalloc or glibc, by their own names"},
        "env": {"type": "object"},
    });
    for (name, schema) in GENERAL.iter().map(param) {
        keys[name] = schema;
    }
    let mut map = object(keys, &[]);
    // Dotted keys, such as `pool.class`, may stand in for the nested maps.
    map["patternProperties"] = json!({"^(pool|options|env)\\.": {}});
    json!({"anyOf": [name, map]})
}

/// A program and its arguments.
fn words(help: &str) -> Value {
    json!({"type": ["array", "string"], "description": help})
}

/// A map from names to single values.
fn texts(help: &str) -> Value {
    let scalar = json!({"type": ["string", "number", "boolean", "null"]});
    json!({"type": "object", "description": help, "additionalProperties": scalar})
}

/// The keys of a command, which a service has too.
fn command_keys() -> Vec<(&'static str, Value)> {
    let text = json!({"type": "string"});
    let metric = object(json!({"match": text, "better": {"enum": Better::ALL}}), &["match"]);
    let metrics = json!({
        "type": "object",
        "description": "Numbers in the output, each found by a regular expression",
        "additionalProperties": {"anyOf": [text, metric]},
    });
    vec![
        ("command", words("A program and its arguments")),
        ("stdin", swept("The command's standard input", text.clone())),
        ("directory", swept("Where the command runs", text.clone())),
        ("env", texts("Variables for all the workload's programs")),
        ("prepare", words("Runs before each run, and is not timed")),
        ("cleanup", words("Runs after each run, and is not timed")),
        ("warmup", number("Runs that are thrown away")),
        ("exit_codes", number("The exit statuses that count as success")),
        ("metrics", metrics),
        ("packages", texts("Programs without which it is skipped, each with its package")),
        ("path", swept("Folders to search for programs, after PATH", text)),
    ]
}

/// The keys that only a service has.
fn service_keys() -> Vec<(&'static str, Value)> {
    let ready = json!({"anyOf": [
        {"const": "port"},
        object(json!({"output": {"type": "string"}}), &["output"]),
        object(json!({"command": words("Succeeds once the server is ready")}), &["command"]),
    ]});
    vec![
        ("service", words("A server and its arguments, with {port} and {dir}")),
        ("ready", ready),
        ("setup", words("Runs once against each server, and is not measured")),
        ("load", words("Runs against each server in turn")),
        ("rounds", number("Runs of the load against each live server")),
        ("idle", number("The wait before the last reading of memory")),
        ("stop", number("The signal that stops the server, such as TERM")),
        ("user", swept("Whom the server runs as if weir is root", json!({"type": "string"}))),
        ("files", texts("Files to write into {dir}, by name")),
    ]
}

/// An entry of `workloads`.
fn workload(registry: &Registry) -> Value {
    let size_forms = object(
        json!({
            "log": {"type": ["string", "number"]},
            "weights": {"type": "object"},
            "profile": {"type": "string"},
        }),
        &[],
    );
    let mut keys = json!({
        "name": {"type": "string"},
        "allocators": swept("Only these allocators", json!({"$ref": "#/$defs/allocator"})),
        "pattern": swept("A synthetic pattern", json!({"enum": registry.patterns.iter().map(|info| info.name).collect::<Vec<_>>()})),
        "threads": number("Threads that run at once, or up-to-cores"),
        "processes": number("Also run as this many processes of one thread, or up-to-cores"),
        "ops": number("Allocations by each allocating thread"),
        "live": number("Blocks that each thread keeps alive"),
        "sizes": swept("Such as 64, 16..512 or {log: 16..64 KiB}", json!({"anyOf": [{"type": ["number", "string"]}, size_forms]})),
        "trace": swept("A recording of a real program", json!({"type": "string"})),
        "repeat": number("How often the trace is played"),
    });
    for (name, schema) in command_keys().into_iter().chain(service_keys()) {
        keys[name] = schema;
    }
    for key in registry.patterns.iter().flat_map(|info| info.keys) {
        keys[key.name] = if let KeyKind::Choice(words) = key.kind {
            swept(key.help, json!({"enum": words}))
        } else {
            number(key.help)
        };
    }
    let mut schema = object(keys, &["name"]);
    schema["oneOf"] =
        ["pattern", "trace", "command", "service"].map(|kind| json!({"required": [kind]})).into();
    schema["dependentRequired"] = json!({"service": ["load"]});
    schema
}

/// The schema of a whole suite.
pub(crate) fn schema(registry: &Registry) -> Value {
    let scalar = json!({"type": ["number", "string"]});
    let list = |name| json!({"type": "array", "minItems": 1, "items": {"$ref": format!("#/$defs/{name}")}});
    let tune = json!({
        "start": {"type": "string"},
        "minimize": {"type": "string", "examples": ["time", "memory", "cpu", "idle_memory", "reservoir"]},
        "subject_to": object(json!({"time": scalar, "memory": scalar}), &[]),
        "space": {"type": "object"},
        "together": {"type": "boolean"},
        "hold_out": {"type": "string"},
    });
    let keys = json!({
        "version": {"const": 1},
        "name": {"type": "string"},
        "trials": scalar,
        "seed": scalar,
        "timeout": scalar,
        "baseline": {"type": "string"},
        "events": swept("The counters to read", json!({"enum": Event::ALL})),
        "allocators": list("allocator"),
        "workloads": list("workload"),
        "tune": object(tune, &[]),
    });
    let mut schema = object(keys, &["allocators", "workloads"]);
    schema["$schema"] = "https://json-schema.org/draft/2020-12/schema".into();
    schema["title"] = "A weir suite".into();
    // Keys that only hold YAML anchors.
    schema["patternProperties"] = json!({"^(x[-_]|\\.)": {}});
    schema["$defs"] = json!({"allocator": allocator(registry), "workload": workload(registry)});
    schema
}
