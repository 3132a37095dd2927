//! Every page of the manual has short table rows, and links that lead somewhere.

use super::all_pages;
use crate::*;

/// A longer row holds a paragraph, which belongs in the text.
const MAX_ROW_CHARACTERS: usize = 250;

/// A page's lines, without those of its fenced blocks.
fn prose_lines(page: &Path) -> Vec<String> {
    let mut lines = Vec::new();
    let mut is_in_block = false;
    for line in std::fs::read_to_string(page).unwrap().lines() {
        if line.trim_start().starts_with("```") {
            is_in_block = !is_in_block;
        } else if !is_in_block {
            lines.push(line.to_owned());
        }
    }
    lines
}

fn long_rows(page: &Path) -> Vec<String> {
    let mut rows = prose_lines(page);
    rows.retain(|line| line.trim_start().starts_with('|'));
    rows.retain(|row| row.chars().count() > MAX_ROW_CHARACTERS);
    rows
}

/// The anchors that GitHub gives a page's headings: in lower case, with hyphens for spaces, and
/// without other punctuation.
fn anchors(page: &Path) -> Vec<String> {
    let mut anchors = Vec::new();
    for heading in prose_lines(page).iter().filter(|line| line.starts_with('#')) {
        let mut anchor = heading.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
        anchor.retain(|letter| letter.is_alphanumeric() || letter == '-' || letter == '_');
        anchors.push(anchor);
    }
    anchors
}

/// The targets of a page's links and images, except those on the web.
fn local_links(page: &Path) -> Vec<String> {
    let prose = prose_lines(page).join("\n");
    let mut links = Vec::new();
    for (opening, closing) in [("](", ')'), ("src=\"", '"')] {
        for rest in prose.split(opening).skip(1) {
            links.push(rest.split(closing).next().unwrap().to_owned());
        }
    }
    links.retain(|link| !link.contains("://"));
    links
}

fn leads_somewhere(page: &Path, link: &str) -> bool {
    let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
    let target = if file.is_empty() { page.to_owned() } else { page.with_file_name(file) };
    if !target.exists() {
        return false;
    }
    anchor.is_empty() || anchors(&target).iter().any(|known| known == anchor)
}

fn dead_links(page: &Path) -> Vec<String> {
    let mut links = local_links(page);
    links.retain(|link| !leads_somewhere(page, link));
    links
}

/// Fails with a list of everything that `find_faults` finds on any page.
fn assert_no_page_has(find_faults: fn(&Path) -> Vec<String>) {
    let pages = all_pages();
    assert!(pages.len() > 15);
    let mut faults = Vec::new();
    for page in pages {
        for fault in find_faults(&page) {
            faults.push(format!("{}: {fault}", page.display()));
        }
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}

#[test]
fn no_table_row_is_too_long() {
    assert_no_page_has(long_rows);
}

#[test]
fn no_link_is_dead() {
    assert_no_page_has(dead_links);
}

#[test]
fn a_planted_long_row_is_found() {
    let longest = format!("|{}|", "×".repeat(MAX_ROW_CHARACTERS - 2));
    let too_long = format!("{longest}|");
    let folder = Folder::new();
    folder.write("page.md", format!("{longest}\n{too_long}\n"));
    assert_eq!(long_rows(&folder.path("page.md")), [too_long]);
}

#[test]
fn planted_dead_links_are_found() {
    let folder = Folder::new();
    folder.write("other.md", "## The `tune` section, again\n```sh\n# a comment\n```\n");
    folder.write(
        "page.md",
        "# Top\n\
         [good](#top) [good](other.md) [good](other.md#the-tune-section-again)\n\
         [bad](gone.md) [bad](#bottom) [bad](other.md#a-comment) <img src=\"gone.svg\">\n",
    );
    let dead = dead_links(&folder.path("page.md"));
    assert_eq!(dead, ["gone.md", "#bottom", "other.md#a-comment", "gone.svg"]);
}
