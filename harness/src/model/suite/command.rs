//! Reads and writes the keys of a `command` workload and of a `service` workload.

use std::time::Duration;

use indexmap::IndexMap;
use serde_json::{Map, Value as Json, json};

use super::fields::{Field, Fields, parse_duration};
use super::yaml::Value;
use crate::base::error::{Error, Result, quoted};
use crate::model::command::{
    CommandWorkload, MAX_ROUNDS, MAX_WARMUP, Readiness, STOP_SIGNALS, Service, Words,
};
use crate::model::metric::{self, Better, MetricSpec};

/// The keys that a command and a service both have.
pub(super) const SHARED_KEYS: [&str; 10] = [
    "stdin",
    "directory",
    "env",
    "prepare",
    "cleanup",
    "warmup",
    "exit_codes",
    "metrics",
    "packages",
    "path",
];
/// The keys that only a service has.
pub(super) const SERVICE_KEYS: [&str; 8] =
    ["ready", "setup", "load", "rounds", "idle", "stop", "user", "files"];
/// The keys whose one value may be a list. A list under another key is a *sweep*, which stands for
/// a workload for each of its items.
pub(super) const LIST_KEYS: [&str; 9] =
    ["command", "service", "prepare", "cleanup", "setup", "load", "ready", "exit_codes", "path"];

/// Reads a workload that runs the command `words`.
pub(super) fn read_command(words: Field, fields: &mut Fields) -> Result<CommandWorkload> {
    let mut workload = CommandWorkload::new(read_words(words)?);
    let mut path = |key| fields.take(key).map(|field| field.text().map(Into::into)).transpose();
    workload.stdin = path("stdin")?;
    workload.directory = path("directory")?;
    workload.prepare = fields.take("prepare").map(read_words).transpose()?;
    workload.cleanup = fields.take("cleanup").map(read_words).transpose()?;
    if let Some(field) = fields.take("env") {
        workload.env = read_map(field, check_variable)?;
    }
    if let Some(field) = fields.take("warmup") {
        workload.warmup = field.count(0, MAX_WARMUP)? as usize;
    }
    if let Some(field) = fields.take("exit_codes") {
        let code = |item: Field| Ok(item.count(0, u8::MAX.into())? as u8);
        workload.exit_codes = field.items()?.into_iter().map(code).collect::<Result<_>>()?;
    }
    if let Some(field) = fields.take("metrics") {
        let read = |(name, field)| read_metric(name, field);
        // `verbatim` keeps the user's names as typed. `fields`, which is for weir's own keys, would
        // put them in lower case, with `_` for `-`.
        workload.metrics = field.verbatim()?.all().map(read).collect::<Result<_>>()?;
    }
    if let Some(field) = fields.take("packages") {
        workload.packages = read_map(field, |_| Ok(()))?;
    }
    for item in fields.take_items("path")? {
        let is_fit = |text: &str| text.starts_with('/') && glob::Pattern::new(text).is_ok();
        let folder = item.parse("an absolute folder", |it| is_fit(it).then(|| it.to_owned()))?;
        workload.path.push(folder);
    }
    Ok(workload)
}

/// Reads a workload whose server is `words`.
pub(super) fn read_service(words: Field, fields: &mut Fields) -> Result<CommandWorkload> {
    let mut workload = read_command(words, fields)?;
    let load = fields.take("load").ok_or_else(|| words.error("needs a `load` beside it"))?;
    let mut service = Service::new(read_words(load)?);
    service.setup = fields.take("setup").map(read_words).transpose()?;
    service.user = fields.take("user").map(Field::name).transpose()?;
    if let Some(field) = fields.take("ready") {
        service.ready = read_readiness(field)?;
    }
    if let Some(field) = fields.take("rounds") {
        service.rounds = field.count(1, MAX_ROUNDS)? as usize;
    }
    if let Some(field) = fields.take("idle") {
        service.idle = Duration::from_millis(field.parse("a time such as 10s", parse_duration)?);
    }
    if let Some(field) = fields.take("stop") {
        let names = STOP_SIGNALS.map(|(name, _)| name);
        service.stop = field.parse(&format!("one of {}", names.join(", ")), parse_signal)?;
    }
    if let Some(field) = fields.take("files") {
        service.files = read_map(field, check_file_name)?;
    }
    workload.service = Some(service);
    Ok(workload)
}

fn read_words(field: Field) -> Result<Words> {
    if field.node.text().is_some_and(|text| text.trim().contains(' ')) {
        return Err(field.error(
            "must be a list of words, such as [sqlite3, \":memory:\"]: no shell splits it",
        ));
    }
    let read_word = |word: Field| match &word.node.value {
        // YAML reads a bare `{port}` as a map, which no other word can be.
        Value::Map(pairs) => match &pairs[..] {
            [(name, value)] if value.text().is_some_and(str::is_empty) => {
                Ok(format!("{{{}}}", Field { node: name, ..word }.text()?).into())
            }
            _ => Err(word.error("has a word with braces or a colon, which needs quotes")),
        },
        _ => word.text().map(Into::into),
    };
    field.items()?.into_iter().map(read_word).collect()
}

/// Reads a map of texts, whose keys must pass `check_key`.
fn read_map(field: Field, check_key: fn(&str) -> Result<()>) -> Result<IndexMap<String, String>> {
    let mut map = IndexMap::new();
    for (key, value) in field.verbatim()?.all() {
        check_key(key).map_err(|error| value.document.locate(value.node, error))?;
        // `Field::text` refuses a key with nothing after it, such as `NAME:`. Here that is the
        // empty text, as for an empty variable or file.
        let text = if value.node.text() == Some("") { "" } else { value.text()? };
        map.insert(key.to_owned(), text.to_owned());
    }
    Ok(map)
}

/// Fails unless a suite may set a variable of this name.
pub(super) fn check_variable(name: &str) -> Result<()> {
    if name == "LD_PRELOAD" {
        return Err(Error::new("`env` cannot set LD_PRELOAD").help("use `library`"));
    }
    // YAML would take `<<` for a merge when the suite is written out and read again.
    if name.is_empty() || name == "<<" || name.contains(['=', '\0']) {
        return Err(Error::new(format!("{} cannot be a variable's name", quoted(name))));
    }
    Ok(())
}

fn check_file_name(name: &str) -> Result<()> {
    if ["", ".", ".."].contains(&name) || name.contains(['/', '\0']) {
        return Err(Error::new(format!("{} is not a plain file name", quoted(name))));
    }
    Ok(())
}

/// Reads `TERM`, `SIGTERM` or the signal's number.
fn parse_signal(text: &str) -> Option<&'static str> {
    let text = text.trim().to_uppercase();
    let wanted = text.strip_prefix("SIG").unwrap_or(&text);
    let is_meant = |(name, number): &(&str, i32)| *name == wanted || number.to_string() == text;
    STOP_SIGNALS.into_iter().find(is_meant).map(|(name, _)| name)
}

fn read_readiness(field: Field) -> Result<Readiness> {
    let expected = "`port`, {output: REGEX} or {command: [WORDS]}";
    if !matches!(field.node.value, Value::Map(_)) {
        if field.node.text().is_some_and(|text| super::fold(text) == "port") {
            return Ok(Readiness::Port);
        }
        return Err(field.error(format!("must be {expected}")));
    }
    let forms = field.fields()?;
    forms.allow("form of `ready`", &["output", "command"])?;
    match forms.all().collect::<Vec<_>>()[..] {
        [("command", words)] => read_words(words).map(Readiness::Command),
        [("output", pattern)] => {
            let text = pattern.text()?;
            metric::compile(text).map_err(|cause| pattern.document.error(pattern.node, cause))?;
            Ok(Readiness::Output(text.into()))
        }
        _ => Err(field.error(format!("must be just one of {expected}"))),
    }
}

/// Reads `{match: REGEX, better: higher}`, or the expression alone.
fn read_metric(name: &str, field: Field) -> Result<MetricSpec> {
    let mut pattern = field;
    let mut better = None;
    if field.node.text().is_none() {
        let mut keys = field.fields()?;
        keys.allow("key of a metric", &["match", "better"])?;
        pattern = keys.take("match").ok_or_else(|| field.error("needs `match`"))?;
        let direction = |field: Field| field.parse("`higher` or `lower`", Better::named);
        better = keys.take("better").map(direction).transpose()?;
    }
    MetricSpec::new(name, pattern.text()?, better)
        .map_err(|cause| pattern.document.error(pattern.node, cause))
}

fn words_value(words: &Words) -> Json {
    words.iter().map(|word| word.to_string_lossy()).collect()
}

/// The workload's keys, as a suite file would have them.
///
/// These keys go into a case's *definition*: the digest that tells whether two results measured the
/// same case. A command's key is left out if it has its default, so that a key which a suite does
/// not use cannot change that digest. If it did, new results could not be compared with stored
/// ones.
pub(super) fn to_keys(workload: &CommandWorkload) -> Map<String, Json> {
    let mut keys = Map::new();
    let mut set = |key: &str, value: Json| keys.insert(key.into(), value);
    let kind = if workload.service.is_some() { "service" } else { "command" };
    set(kind, words_value(&workload.words));
    for (key, path) in [("stdin", &workload.stdin), ("directory", &workload.directory)] {
        if let Some(path) = path {
            set(key, json!(path.to_string_lossy()));
        }
    }
    for (key, words) in workload.helpers() {
        set(key, words_value(words));
    }
    for (key, map) in [("env", &workload.env), ("packages", &workload.packages)] {
        if !map.is_empty() {
            set(key, json!(map));
        }
    }
    if workload.warmup > 0 {
        set("warmup", json!(workload.warmup));
    }
    if workload.exit_codes != [0] {
        set("exit_codes", json!(workload.exit_codes));
    }
    if !workload.path.is_empty() {
        set("path", json!(workload.path));
    }
    if !workload.metrics.is_empty() {
        set("metrics", workload.metrics.iter().map(|it| (&it.name, metric_value(it))).collect());
    }
    if let Some(service) = &workload.service {
        let ready = match &service.ready {
            Readiness::Port => json!("port"),
            Readiness::Output(pattern) => json!({"output": pattern}),
            Readiness::Command(words) => json!({"command": words_value(words)}),
        };
        set("ready", ready);
        set("rounds", json!(service.rounds));
        set("idle", json!(format!("{}ms", service.idle.as_millis())));
        set("stop", json!(service.stop));
        if let Some(user) = &service.user {
            set("user", json!(user));
        }
        if !service.files.is_empty() {
            set("files", json!(service.files));
        }
    }
    keys
}

fn metric_value(metric: &MetricSpec) -> Json {
    let mut value = json!({"match": metric.pattern});
    if let Some(better) = metric.better {
        value["better"] = json!(better);
    }
    value
}
