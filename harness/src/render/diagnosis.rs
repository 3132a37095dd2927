//! What `weir doctor` found, as a table.

use super::{Document, Row};
use crate::analysis::diagnosis::Diagnosis;

pub(crate) fn document(diagnoses: &[Diagnosis]) -> Document {
    let row = |it: &Diagnosis| {
        Row::Cells(vec![
            it.topic.into(),
            it.found.clone(),
            it.remedy.clone().unwrap_or("nothing".into()),
        ])
    };
    let mut document = Document::default();
    document.table(&["topic", "found", "what to do"], diagnoses.iter().map(row));
    document
}
