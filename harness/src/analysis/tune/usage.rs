//! Spells an allocator's settings for a shell, a systemd unit and a Rust build.

use std::ffi::{OsStr, OsString};
use std::path::Path;

use weir_alloc::classes::UNIT_SIZE;

use super::state::Usage;
use crate::model::command::{DIR, Placeholders};
use crate::model::command_plan::CommandPlan;
use crate::model::plan::Benchmark;
use crate::model::suite::{AllocatorSpec, Family};
use crate::runner;
use crate::system::processes::free_port;

/// The variables that give a program an allocator with its settings.
pub(super) struct Variables {
    pairs: Vec<(String, OsString)>,
    is_weir: bool,
}

impl Variables {
    /// `None` if the pool class cannot serve a whole program. A library's path is relative to
    /// `folder`.
    pub fn new(mut spec: AllocatorSpec, benchmark: &Benchmark, folder: &Path) -> Option<Self> {
        // A pattern of one size tells mfs its unit size. A program has to be given it.
        let only_size = benchmark.job().and_then(|job| job.needs().one_size());
        if let Some(size) = only_size
            && spec.config.class().name == "mfs"
        {
            let unit_size = spec.config.given(&UNIT_SIZE).unwrap_or(size);
            spec.config = spec.config.with(&UNIT_SIZE, unit_size).ok()?;
        }
        if !spec.serves_a_program() {
            return None;
        }
        // A pattern stands for no program, so it gets the settings alone. So does a trace whose
        // allocator is built in, and is not installed as a library.
        let is_pattern = benchmark.job().is_some_and(|job| !job.is_replay());
        let pairs = match runner::program_variables(&spec, folder) {
            Ok(pairs) if !is_pattern => pairs,
            _ => {
                let settings = runner::setting_variables(&spec, true).into_iter();
                settings.map(|(name, value)| (name, value.into())).collect()
            }
        };
        Some(Self { pairs, is_weir: spec.family() == Family::Weir })
    }

    /// `NAME=VALUE` words to put before a command.
    pub fn paste(&self) -> String {
        let words: Vec<_> =
            self.pairs.iter().map(|(name, value)| assignment(name, value)).collect();
        words.join(" ")
    }

    pub fn usage(&self, benchmark: &Benchmark) -> Usage {
        let conf = self.pairs.iter().find(|(name, _)| name == "WEIR_CONF").filter(|_| self.is_weir);
        // A string of JSON is one of TOML too.
        let toml_string = |value: &OsStr| serde_json::Value::from(value.to_string_lossy());
        Usage {
            shell: benchmark.command().map(|plan| self.shell_line(plan)),
            systemd: self.pairs.iter().map(|(name, value)| systemd_line(name, value)).collect(),
            cargo: conf.map(|(_, value)| format!("WEIR_CONF_DEFAULT = {}", toml_string(value))),
        }
    }

    /// The user's command under these variables. A server gets a port that is free now, and the
    /// current folder as its `{dir}`.
    fn shell_line(&self, plan: &CommandPlan) -> String {
        let mut placeholders = Placeholders::default();
        if plan.has_placeholders {
            placeholders.port = free_port().ok();
            placeholders.dir = Some(".".into());
        }
        let workload = &plan.workload;
        let here = std::env::current_dir().unwrap_or_default();
        let directory = here.join(&plan.directory);
        let is_elsewhere = plan.directory != Path::new(DIR) && directory != here;

        let mut words = Vec::new();
        if is_elsewhere {
            words.push(format!("cd {} &&", shell_quote(directory.as_os_str())));
        }
        if !workload.path.is_empty() {
            words.push(assignment("PATH", &plan.search_path));
        }
        for (name, value) in &workload.env {
            words.push(assignment(name, &placeholders.fill(value)));
        }
        words.extend(self.pairs.iter().map(|(name, value)| assignment(name, value)));
        for (index, word) in placeholders.fill_all(&workload.words).iter().enumerate() {
            // A shell would take a program's name with `=` in it for one more variable.
            let is_misread = index == 0 && word.as_encoded_bytes().contains(&b'=');
            words.push(if is_misread { always_quote(word) } else { shell_quote(word) });
        }
        if let Some(path) = &workload.stdin {
            let path = here.join(path);
            let shown = path.strip_prefix(&here).ok().filter(|_| !is_elsewhere).unwrap_or(&path);
            words.push(format!("< {}", shell_quote(shown.as_os_str())));
        }
        words.join(" ")
    }
}

fn assignment(name: &str, value: &OsStr) -> String {
    format!("{}={}", shell_quote(name.as_ref()), shell_quote(value))
}

/// A word as a POSIX shell reads it, on one line.
fn shell_quote(word: &OsStr) -> String {
    let is_plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"_-+=.,:/@%".contains(byte);
    if !word.is_empty() && word.as_encoded_bytes().iter().all(is_plain) {
        word.to_string_lossy().into()
    } else {
        always_quote(word)
    }
}

/// A word with a newline, or other bytes that cannot be shown, is left to `printf`. The shell then
/// drops any newlines at its very end.
fn always_quote(word: &OsStr) -> String {
    if let Some(text) = word.to_str()
        && !text.contains(char::is_control)
    {
        return format!("'{}'", text.replace('\'', r"'\''"));
    }
    let mut format = String::new();
    for &byte in word.as_encoded_bytes() {
        // `printf` would take a leading `-` for an option.
        let is_special = byte == b'\'' || byte == b'-' && format.is_empty();
        match byte {
            b'\n' => format.push_str(r"\n"),
            b'%' => format.push_str("%%"),
            b'\\' => format.push_str(r"\\"),
            b' '..=b'~' if !is_special => format.push(byte.into()),
            _ => format.push_str(&format!(r"\{byte:03o}")),
        }
    }
    format!("\"$(printf '{format}')\"")
}

/// In a unit, `%` begins a specifier, and a quoted value has the escapes of C.
fn systemd_line(name: &str, value: &OsStr) -> String {
    let escaped = format!("{name}={}", value.display())
        .replace('\\', r"\\")
        .replace('"', "\\\"")
        .replace('\n', r"\n")
        .replace('%', "%%");
    format!("Environment=\"{escaped}\"")
}

#[cfg(test)]
mod tests {
    use std::os::unix::ffi::OsStrExt;
    use std::process::Command;

    use super::*;

    #[test]
    fn a_shell_reads_each_quoted_word_as_it_was() {
        let words: [&[u8]; 7] = [
            b"",
            b"a b",
            b"it's $HOME `x` \\ *",
            b"~",
            b"-a\n\t'%s\\n\"1",
            b"\xff7",
            "é".as_bytes(),
        ];
        for word in words {
            let quoted = shell_quote(OsStr::from_bytes(word));
            assert!(!quoted.contains('\n'));
            let echoed =
                Command::new("sh").args(["-c", &format!("printf '[%s]' {quoted}")]).output();
            assert_eq!(echoed.unwrap().stdout, [b"[", word, b"]"].concat(), "{quoted}");
        }
    }

    #[test]
    fn a_unit_gets_no_specifier_and_no_stray_quote() {
        assert_eq!(systemd_line("A", r#"5% "x"\"#.as_ref()), r#"Environment="A=5%% \"x\"\\""#);
    }
}
