//! What `weir profile` prints: the top call sites of a heap profile, as tables or as JSON.

use serde_json::{Value, json};

use super::{Document, Row};
use crate::analysis::heap_profile::{Breakdown, Findings, Subject};
use crate::base::units::{MISSING, number, percent, size};
use crate::model::heap_profile::{Amount, Frame};

/// How many sites a table has, unless the user chooses.
pub(crate) const USUAL_SITES: usize = 10;
/// A total of fewer samples has a 95% interval wider than 20% to each side, and gets a remark.
const ENOUGH_SAMPLES: i64 = 100;

/// Tables of the `top` sites, and how far their figures can be trusted.
pub(crate) fn document(findings: &Findings, top: usize) -> Document {
    let mut document = Document::default();
    for breakdown in &findings.breakdowns {
        document.heading(title(breakdown));
        document.append(table(breakdown, top));
    }
    document.append(remarks(findings));
    document
}

/// Every site, with exact numbers.
pub(crate) fn json(findings: &Findings) -> Value {
    let mut data = json!(findings);
    data["format"] = json!(1);
    data
}

/// One table of all breakdowns, with exact numbers, for a spreadsheet.
pub(crate) fn flat_table(findings: &Findings) -> Document {
    let mut rows = Vec::new();
    for breakdown in &findings.breakdowns {
        let subject = json!(breakdown.subject).as_str().unwrap_or_default().to_owned();
        for site in &breakdown.sites {
            rows.push(Row::Cells(vec![
                subject.clone(),
                site.frame.function.to_string(),
                site.frame.file.to_string(),
                site.frame.line.to_string(),
                site.amount.bytes.to_string(),
                site.amount.objects.to_string(),
            ]));
        }
    }
    let mut document = Document::default();
    document.table(&["subject", "function", "file", "line", "bytes", "objects"], rows);
    document
}

/// What a breakdown counts, and its total.
pub(super) fn title(breakdown: &Breakdown) -> String {
    let subject = match breakdown.subject {
        Subject::Peak => "At the peak",
        Subject::InUse => "In use",
        Subject::Exit => "At exit",
        Subject::Growth => "Growth",
    };
    let bytes = figure(breakdown.total.bytes, breakdown.subject, size);
    let objects = figure(breakdown.total.objects, breakdown.subject, number);
    format!("{subject}: {bytes} in {objects} blocks")
}

/// A row for each of the first `top` sites, and one for all others. Nothing if there are no sites.
pub(super) fn table(breakdown: &Breakdown, top: usize) -> Document {
    let mut document = Document::default();
    if breakdown.sites.is_empty() {
        return document;
    }
    // In a difference, a share is of all that grew, since the total may be near 0.
    let whole: f64 = breakdown.sites.iter().map(|site| site.amount.bytes.max(0) as f64).sum();
    let row = |name: String, place: String, amount: Amount| {
        let share =
            if amount.bytes > 0 { percent(amount.bytes as f64 / whole) } else { MISSING.into() };
        let bytes = figure(amount.bytes, breakdown.subject, size);
        let objects = figure(amount.objects, breakdown.subject, number);
        Row::Cells(vec![name, place, bytes, share, objects])
    };

    let (shown, others) = breakdown.sites.split_at(top.min(breakdown.sites.len()));
    let mut rows = Vec::new();
    for site in shown {
        rows.push(row(site.frame.function.to_string(), place(&site.frame), site.amount));
    }
    if !others.is_empty() {
        let amount = others.iter().map(|site| site.amount).sum();
        rows.push(row(format!("({} more)", others.len()), String::new(), amount));
    }
    document.table(&["call site", "line", "bytes", "share", "blocks"], rows);
    document
}

pub(super) fn remarks(findings: &Findings) -> Document {
    let mut document = Document::default();
    if let Some(interval) = findings.sample_every {
        let mut text = format!("Estimated from a sample every {}.", size(interval as f64));
        let largest_total = findings.breakdowns.iter().map(|it| it.total.bytes).max().unwrap_or(0);
        if largest_total / interval < ENOUGH_SAMPLES {
            text += " That is coarse for so little memory: sample more often for closer figures.";
        }
        document.text(text);
    }
    for comment in &findings.comments {
        document.text(comment);
    }
    document
}

/// The source file's name without its folder, and the line.
fn place(frame: &Frame) -> String {
    match frame.file.rsplit('/').next().unwrap_or_default() {
        "" => MISSING.into(),
        name if frame.line == 0 => name.into(),
        name => format!("{name}:{}", frame.line),
    }
}

/// `value` as `show` spells it. Growth has a sign.
fn figure(value: i64, subject: Subject, show: fn(f64) -> String) -> String {
    let sign = match subject {
        Subject::Growth if value < 0 => "-",
        Subject::Growth => "+",
        _ => "",
    };
    format!("{sign}{}", show(value.unsigned_abs() as f64))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::analysis::heap_profile::Wrappers;
    use crate::model::heap_profile::made_up::profile;

    #[test]
    fn a_difference_has_signs_and_a_row_for_the_rest() {
        let earlier = profile(&[("a", 1), ("b", 1), ("c", 2), ("d", 3)]);
        let later = profile(&[("a", 7), ("b", 3)]);
        let findings = Findings::of_growth(&earlier, &later, &mut Wrappers::new(&[]));
        let text = document(&findings, 2).to_text();
        let expected = "call site  line      bytes  share  blocks\n\
                        a          app.c:7  +600 B  75.0%      +6\n\
                        b          app.c:7  +200 B  25.0%      +2\n\
                        (2 more)            -500 B      -      -5\n";
        assert!(text.starts_with("Growth: +300 B in +3 blocks\n"), "{text}");
        assert!(text.contains(expected) && text.contains("coarse"), "{text}");
    }
}
