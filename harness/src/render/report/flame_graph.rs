//! Draws call stacks as a flame graph, in SVG that needs no script.
//!
//! Each box is a function, and stands on its caller. Its width is the memory that it and its callees
//! allocated. The order from left to right is that of the names, and means nothing else.

use std::collections::BTreeMap;

use unicode_width::UnicodeWidthChar;

use super::html::{escape, tag};
use crate::base::files::Digest;
use crate::base::units::{percent, size};
use crate::model::heap_profile::Stack;

// In the SVG's units. The width is about that of the page.
const WIDTH: f64 = 1100.0;
const ROW_HEIGHT: usize = 18;
const TEXT_BASELINE: usize = 13;
const TEXT_MARGIN: f64 = 3.0;
/// The width of a letter in the style sheet's monospaced font, rounded up.
const LETTER_WIDTH: f64 = 6.8;
/// A narrower box could not be seen or pointed at, and would only make the page large.
const MIN_BOX_WIDTH: f64 = 0.5;
/// Deeper calls are left out. Their memory still counts for their callers.
const MAX_DEPTH: usize = 200;
/// A box with room for fewer letters has no label.
const MIN_LABEL_LETTERS: usize = 3;
/// The hues of the boxes go from red, at 0 degrees, to this yellow.
const MAX_HUE: u64 = 55;

/// The bytes of all stacks that have the same functions.
struct CallPath<'a> {
    /// The outermost is first.
    functions: Vec<&'a str>,
    bytes: f64,
}

struct FunctionBox<'a> {
    name: &'a str,
    /// The number of boxes below it.
    depth: usize,
    /// The bytes to its left.
    start: f64,
    bytes: f64,
}

/// `None` if there is nothing to draw. Of a difference, it draws the stacks that grew.
pub(super) fn draw(stacks: &[Stack]) -> Option<String> {
    let paths = call_paths(stacks);
    if paths.is_empty() {
        return None;
    }
    let total: f64 = paths.iter().map(|path| path.bytes).sum();
    let mut layout = Layout { min_bytes: total * MIN_BOX_WIDTH / WIDTH, boxes: Vec::new() };
    layout.add(FunctionBox { name: "all", depth: 0, start: 0.0, bytes: total }, &paths);

    let rows = layout.boxes.iter().map(|it| it.depth + 1).max()?;
    let height = rows * ROW_HEIGHT;
    let shapes: String = layout.boxes.iter().map(|it| it.to_svg(total, height)).collect();
    Some(format!(
        r#"<svg xmlns="http://www.w3.org/2000/svg" class="plot flame" viewBox="0 0 {WIDTH} {height}" role="img" aria-label="Flame graph">{shapes}</svg>"#
    ))
}

/// The paths with more than 0 bytes, sorted so that those with the same callers are neighbours.
fn call_paths(stacks: &[Stack]) -> Vec<CallPath<'_>> {
    let mut sums = BTreeMap::<Vec<&str>, f64>::new();
    for stack in stacks {
        let functions = stack.frames.iter().rev().take(MAX_DEPTH).map(|frame| &*frame.function);
        *sums.entry(functions.collect()).or_default() += stack.amount.bytes as f64;
    }
    sums.retain(|_, bytes| *bytes > 0.0);
    sums.into_iter().map(|(functions, bytes)| CallPath { functions, bytes }).collect()
}

struct Layout<'a> {
    /// What a box needs to be drawn.
    min_bytes: f64,
    boxes: Vec<FunctionBox<'a>>,
}

impl<'a> Layout<'a> {
    /// Adds a box and all above it. `paths` are those that go through it.
    fn add(&mut self, caller: FunctionBox<'a>, paths: &[CallPath<'a>]) {
        let callee_of = |path: &CallPath<'a>| path.functions.get(caller.depth).copied();
        let mut start = caller.start;
        for group in paths.chunk_by(|left, right| callee_of(left) == callee_of(right)) {
            let bytes: f64 = group.iter().map(|path| path.bytes).sum();
            if let Some(name) = callee_of(&group[0])
                && bytes >= self.min_bytes
            {
                self.add(FunctionBox { name, depth: caller.depth + 1, start, bytes }, group);
            }
            start += bytes;
        }
        self.boxes.push(caller);
    }
}

impl FunctionBox<'_> {
    fn to_svg(&self, total: f64, graph_height: usize) -> String {
        let x = WIDTH * self.start / total;
        let y = graph_height - (self.depth + 1) * ROW_HEIGHT;
        let width = WIDTH * self.bytes / total;
        let share = percent(self.bytes / total);
        let tooltip = tag("title", &format!("{}: {}, {share}", self.name, size(self.bytes)));
        let hue = self.hue();
        let rectangle = format!(
            r#"<rect x="{x:.1}" y="{y}" width="{width:.1}" height="{ROW_HEIGHT}" fill="hsl({hue},85%,70%)"/>"#
        );
        let room = ((width - 2.0 * TEXT_MARGIN) / LETTER_WIDTH) as usize;
        let label = escape(&shortened(self.name, room));
        let text_x = x + TEXT_MARGIN;
        let text_y = y + TEXT_BASELINE;
        format!(r#"<g>{tooltip}{rectangle}<text x="{text_x:.1}" y="{text_y}">{label}</text></g>"#)
    }

    /// It depends only on the name, so a function has the same colour in every graph.
    fn hue(&self) -> u64 {
        let digest = Digest::EMPTY.add(self.name.as_bytes()).to_hex();
        u64::from_str_radix(&digest, 16).unwrap_or_default() % MAX_HUE
    }
}

/// As much of `name` as fits in the width of `room` letters.
fn shortened(name: &str, room: usize) -> String {
    let mut label = String::new();
    if room < MIN_LABEL_LETTERS {
        return label;
    }
    let mut used = 0;
    for letter in name.chars() {
        used += letter.width().unwrap_or(1);
        if used > room {
            label.pop();
            return label + "…";
        }
        label.push(letter);
    }
    label
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::analysis::heap_profile::{Findings, Wrappers};
    use crate::model::heap_profile::Measure;
    use crate::model::heap_profile::made_up::profile;

    #[test]
    fn a_box_stands_on_its_caller_and_is_as_wide_as_its_share() {
        let profile = profile(&[("main;b", 5), ("main;a", 1), ("main", 2), ("main;a;c", 2)]);
        let svg = draw(&profile.stacks(Measure::InUse)).unwrap();
        for (tooltip, geometry) in [
            ("main: 1000 B, 100.0%", r#"x="0.0" y="36" width="1100.0""#),
            ("a: 300 B, 30.0%", r#"x="220.0" y="18" width="330.0""#),
            ("c: 200 B, 20.0%", r#"x="330.0" y="0" width="220.0""#),
            ("b: 500 B, 50.0%", r#"x="550.0" y="18" width="550.0""#),
        ] {
            assert!(svg.contains(&format!("<title>{tooltip}</title>\n<rect {geometry}")), "{svg}");
        }
    }

    #[test]
    fn a_difference_shows_only_what_grew() {
        let earlier = profile(&[("main;steady", 50), ("main;leak", 1), ("main;gone", 9)]);
        let later = profile(&[("main;steady", 50), ("main;leak", 4)]);
        let growth = Findings::of_growth(&earlier, &later, &mut Wrappers::new(&[]));
        let svg = draw(&growth.breakdowns[0].stacks).unwrap();
        assert!(svg.contains("leak: 300 B, 100.0%"));
        assert!(!svg.contains("steady") && !svg.contains("gone"));
    }

    #[test]
    fn names_stay_plain_text() {
        let profile = profile(&[("</title><script>\"&\x1b", 1)]);
        let svg = draw(&profile.stacks(Measure::InUse)).unwrap();
        assert_eq!(svg.matches("&lt;/title&gt;&lt;script&gt;&quot;&amp;\u{fffd}").count(), 2);
        assert!(!svg.contains("<script"));
    }
}
