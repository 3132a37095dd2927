//! Turns results and findings into output.
//!
//! Most files here build a [`Document`] (headings, paragraphs and tables) for one command.
//! `terminal`, `markdown`, `csv` and `report` (HTML) each write a document out. To add an output
//! format, add a file and a variant of [`Format`].

mod answer;
mod colour;
mod csv;
pub(crate) mod diagnosis;
mod document;
pub(crate) mod event_log;
pub(crate) mod heap_profile;
pub(crate) mod history;
pub(crate) mod judgements;
pub(crate) mod listing;
mod markdown;
pub(crate) mod plan;
mod programs;
mod ratios;
pub(crate) mod report;
mod scaling;
pub(crate) mod tables;
mod terminal;
pub(crate) mod trace;
mod trackers;
pub(crate) mod tuning;
mod warm;

pub(crate) use document::{Block, Document, Row, is_numeric};
pub(crate) use programs::warning_lines;
pub(crate) use ratios::{interval, ratio};

use crate::base::error::{Error, Result};
use crate::base::files;
use crate::base::streams::print;
use crate::model::result::Results;

// The values of `--format`. The doc comments of the variants are their help text.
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
    /// The same, with only the ratios to the baseline
    GithubRatios,
}

/// How much of a run's results is printed. It matters to the terminal, and a little to CSV.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Extent {
    /// The answer, and one main table.
    Brief,
    /// The answer, and every table.
    Full,
}

impl Format {
    /// The results of a run, in this format.
    pub fn results(self, results: &Results, extent: Extent) -> String {
        match self {
            Self::Table => answer::document(results, extent).to_terminal(),
            Self::Json => files::json(results),
            Self::Csv => csv::cases(results, extent),
            Self::Markdown => answer::document(results, Extent::Full).to_markdown(),
            Self::Bmf => files::json(&trackers::bmf(results)),
            Self::Github => files::json(&trackers::github(results)),
            Self::GithubRatios => files::json(&trackers::github_ratios(results)),
        }
    }

    /// Fails unless this is a *general* format, which any command can print. The others exist only
    /// for the results of a run. A command with other output calls this before its work, so that
    /// the work is not wasted.
    pub fn require_general(self) -> Result<()> {
        match self {
            Self::Bmf | Self::Github | Self::GithubRatios => {
                Err(Error::new("this command has the formats table, json, csv and markdown"))
            }
            _ => Ok(()),
        }
    }

    /// Prints `data` if the format is JSON, and otherwise `document`. CSV has only its first table.
    pub fn print(self, data: &impl serde::Serialize, document: &Document) -> Result<()> {
        self.require_general()?;
        print(&match self {
            Self::Json => files::json(data),
            Self::Csv => csv::first_table(document),
            Self::Markdown => document.to_markdown(),
            _ => document.to_terminal(),
        })
    }
}
