//! The part of a report for a heap profile, or for the difference of two: flame graphs and the top
//! call sites.

use super::flame_graph;
use super::html::{self, tag};
use crate::analysis::heap_profile::{Findings, Subject};
use crate::render::heap_profile::{USUAL_SITES, remarks, table, title};

/// A profile's findings, under the name of its file or files.
pub(crate) struct NamedFindings {
    pub name: String,
    pub findings: Findings,
}

pub(super) fn part(NamedFindings { name, findings }: &NamedFindings) -> String {
    let mut part = tag("h1", &format!("Heap profile: {name}"));
    part += &tag("p", &findings.program);
    part += &html::document(&remarks(findings));
    for breakdown in &findings.breakdowns {
        part += &tag("h2", &title(breakdown));
        if let Some(svg) = flame_graph::draw(&breakdown.stacks) {
            let width = match breakdown.subject {
                Subject::Growth => "the growth of the stacks that grew",
                _ => "the memory that it and its callees hold",
            };
            let caption = format!("Each function stands on its caller. Its width is {width}.");
            part += &format!("<figure>{}{svg}</figure>\n", tag("figcaption", &caption));
        }
        part += &html::document(&table(breakdown, USUAL_SITES));
    }
    part
}

/// The flame graph of what is in use or what grew, or else that of the peak.
pub(super) fn main_graph(findings: &Findings) -> Option<String> {
    findings.breakdowns.iter().rev().find_map(|breakdown| flame_graph::draw(&breakdown.stacks))
}
