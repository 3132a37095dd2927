//! What `weir doctor` found, as a table.

use super::{Document, Row};
use crate::analysis::diagnosis::Diagnosis;

pub(crate) fn document(diagnoses: &[Diagnosis]) -> Document {
    let row = |diagnosis: &Diagnosis| {
        Row::Cells(vec![
            diagnosis.topic.into(),
            diagnosis.found.clone(),
            diagnosis.remedy.clone().unwrap_or("nothing".into()),
        ])
    };
    let mut document = Document::default();
    document.table(&["topic", "found", "what to do"], diagnoses.iter().map(row));
    document
}
