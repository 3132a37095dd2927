//! Lists of CPUs such as `0-3,8`, as the kernel writes them and `--cpus` takes them.

use std::collections::HashSet;
use std::fmt;
use std::str::FromStr;

/// Linux can be built for at most this many CPUs.
const MAX_CPUS: usize = 8192;

/// Distinct numbers of CPUs, in the order in which they were written.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct CpuList(pub Vec<usize>);

impl FromStr for CpuList {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let parse = |number: &str| match number.trim().parse() {
            Ok(cpu) if cpu < MAX_CPUS => Ok(cpu),
            _ => Err("expected numbers of CPUs, such as 2,4-7".to_owned()),
        };
        let mut cpus = Vec::new();
        let mut seen = HashSet::new();
        for item in text.split(',') {
            let (first, last) = item.split_once('-').unwrap_or((item, item));
            let range = parse(first)?..=parse(last)?;
            if range.is_empty() {
                return Err(format!("the range {item} runs backwards"));
            }
            for cpu in range {
                if !seen.insert(cpu) {
                    return Err(format!("CPU {cpu} is given twice"));
                }
                cpus.push(cpu);
            }
        }
        Ok(Self(cpus))
    }
}

impl fmt::Display for CpuList {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let describe = |run: &[usize]| match run {
            [first, .., last] => format!("{first}-{last}"),
            _ => run[0].to_string(),
        };
        let runs = self.0.chunk_by(|cpu, next| cpu + 1 == *next);
        f.write_str(&runs.map(describe).collect::<Vec<_>>().join(","))
    }
}
