//! The page that sets weir beside the MPS names only items and tests that exist.

use crate::*;

/// The text of every Rust file under a folder of the repository.
fn sources_in(folder: &str) -> Vec<String> {
    let pattern = in_crate("..").join(folder).join("**/*.rs");
    let paths = glob::glob(pattern.to_str().unwrap()).unwrap();
    paths.map(|path| std::fs::read_to_string(path.unwrap()).unwrap()).collect()
}

fn any_matches(sources: &[String], pattern: &str) -> bool {
    let pattern = regex::Regex::new(pattern).unwrap();
    sources.iter().any(|source| pattern.is_match(source))
}

/// Whether the sources declare `Name`, or `Owner::member` inside a block that is about its owner.
fn has_item(sources: &[String], item: &str) -> bool {
    let Some((owner, member)) = item.split_once("::") else {
        return any_matches(sources, &format!(r"(?-u)\b(struct|enum|trait|fn) {item}\b"));
    };
    // rustfmt starts such a block in the first column, and indents all that is in it.
    let header = format!(r"^[a-z].*\b{owner}\b.*\{{\n");
    let earlier_lines = r"(( .*)?\n)*";
    let declaration = format!(r"^    ([a-z() ]* )?{member}\b");
    any_matches(sources, &format!("(?m){header}{earlier_lines}{declaration}"))
}

fn has_test(sources: &[String], name: &str) -> bool {
    let declaration = format!("\nfn {name}()");
    let mut before_each = sources.iter().filter_map(|source| source.split_once(&declaration));
    before_each.any(|(before, _)| before.rsplit("\n\n").next().unwrap().contains("#[test]"))
}

/// The names between backticks.
fn names_in(cell: &str) -> impl Iterator<Item = &str> {
    cell.split('`').skip(1).step_by(2)
}

/// The names in the last two columns of a page's tables that stand for nothing.
fn unknown_names(page: &str) -> Vec<String> {
    let items = sources_in("allocator/src");
    let tests = [sources_in("allocator"), sources_in("harness/tests")].concat();
    let mut unknown = Vec::new();
    for row in page.lines().filter(|line| line.starts_with('|')) {
        let cells: Vec<_> = row.split('|').collect();
        let ["", _tag, _summary, in_weir, test, ""] = cells[..] else { panic!("{row}") };
        unknown.extend(names_in(in_weir).filter(|item| !has_item(&items, item)));
        unknown.extend(names_in(test).filter(|name| !has_test(&tests, name)));
    }
    unknown.into_iter().map(String::from).collect()
}

#[test]
fn every_item_and_test_that_the_page_names_exists() {
    let page = std::fs::read_to_string(in_crate("../docs/mps.md")).unwrap();
    assert!(page.lines().filter(|line| line.starts_with("| `.")).count() > 70);
    assert_eq!(unknown_names(&page), [""; 0]);
}

#[test]
fn planted_names_are_found() {
    let page = "| a | b | `Pool::trim`, `Pool::detach`, `Poole`, `Plain` | `a_free_never_fails` |\n\
                | a | b | `Rank::Weak`, `Rank::Strong` | `a_free_fails`, `check_withdrawal` |";
    let expected = ["Pool::detach", "Poole", "Rank::Strong", "a_free_fails", "check_withdrawal"];
    assert_eq!(unknown_names(page), expected);
}
