//! What goes to standard output and standard error. A new format is a file, and a line in [`Format`].

mod csv;
pub(crate) mod diagnosis;
mod document;
pub(crate) mod event_log;
pub(crate) mod history;
pub(crate) mod judgements;
pub(crate) mod listing;
pub(crate) mod plan;
pub(crate) mod trace;

mod ratios;
pub(crate) mod report;
pub(crate) mod tables;
mod trackers;
pub(crate) mod tuning;

pub(crate) use document::{Block, Document, Row, is_numeric};
pub(crate) use ratios::{interval, ratio};

use crate::base::error::{Error, Result};
use crate::base::files;
use crate::base::streams::print;
use crate::model::result::Results;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Format {
    /// For a terminal
    #[default]
    Table,
    /// The result file
    Json,
    /// A row for each case
    Csv,
    /// For a pull request or a page
    Markdown,
    /// For Bencher
    Bmf,
    /// For github-action-benchmark's customSmallerIsBetter
    Github,
}

impl Format {
    pub fn results(self, results: &Results) -> String {
        match self {
            Self::Table => tables::all(results).to_text(),
            Self::Json => files::json(results),
            Self::Csv => csv::cases(results),
            Self::Markdown => tables::all(results).to_markdown(),
            Self::Bmf => files::json(&trackers::bmf(results)),
            Self::Github => files::json(&trackers::github(results)),
        }
    }

    /// For a command whose output is not a result file. Call it before the work.
    pub fn require_general(self) -> Result<()> {
        match self {
            Self::Bmf | Self::Github => {
                Err(Error::new("this command has the formats table, json, csv and markdown"))
            }
            _ => Ok(()),
        }
    }

    /// Prints an answer as data or for people. CSV has the document's first table.
    pub fn print(self, data: &impl serde::Serialize, document: &Document) -> Result<()> {
        self.require_general()?;
        print(&match self {
            Self::Json => files::json(data),
            Self::Csv => csv::first_table(document),
            Self::Markdown => document.to_markdown(),
            _ => document.to_text(),
        })
    }
}
