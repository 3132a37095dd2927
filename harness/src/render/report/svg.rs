//! Draws the report's plots as SVG: rows of [`intervals`], a [`scatter`] plot, and [`lines`].
//!
//! They are drawn here and not by a plotting crate, because their colours must come from the page's
//! style sheet, to follow its light and dark themes. Each series also has a shape of its own.
//! Lengths are in pixels, with y growing downwards. The small offsets only align text with its
//! line.

use super::html::escape;

const WIDTH: f64 = 400.0;
const LINE_HEIGHT: f64 = 15.0;
/// The room under a plot for its ticks' labels and its axis's title.
const BOTTOM_MARGIN: f64 = 34.0;
// The least distance between two ticks, so that their labels do not touch.
const X_TICK_SPACING: f64 = 34.0;
const Y_TICK_SPACING: f64 = 18.0;
/// The style sheet has this many colours for series, from `--s0`.
const COLOURS: usize = 6;
/// A line has at most this many marks, so that they do not hide it.
const MAX_MARKS_ON_LINE: usize = 12;
/// The ticks that an axis of ratios may have, roundest first.
const RATIO_TICKS: [f64; 20] = [
    1.0, 10.0, 0.1, 100.0, 0.01, 2.0, 0.5, 5.0, 0.2, 20.0, 1.5, 3.0, 0.7, 0.3, 1.2, 0.8, 1.1, 0.9,
    1.05, 0.95,
];
/// Path data for a circle, a square, a triangle, a diamond and an inverted triangle.
const SHAPES: [&str; 5] = [
    "m-3.5,0a3.5,3.5 0 1,0 7,0a3.5,3.5 0 1,0-7,0",
    "m-3,-3h6v6h-6z",
    "m0,-4l4,7h-8z",
    "m0,-4.2l4.2,4.2l-4.2,4.2l-4.2,-4.2z",
    "m0,4l4,-7h-8z",
];

#[derive(Clone, Copy)]
pub(super) struct PlotPoint {
    pub x: f64,
    pub y: f64,
    /// The confidence interval of `x`, which only [`intervals`] draws.
    pub interval: Option<(f64, f64)>,
}

/// Points that share a colour, a shape and an entry in the legend.
pub(super) struct Series {
    pub name: String,
    /// Decides its colour and shape.
    pub style: usize,
    pub points: Vec<PlotPoint>,
}

#[derive(Clone, Copy)]
pub(super) struct PlotAxis<'a> {
    pub title: &'a str,
    /// An axis of ratios is logarithmic and always shows 1. Any other is linear, and starts at 0.
    pub is_ratio: bool,
    /// Spells the value of a tick.
    pub label: fn(f64) -> String,
}

/// Maps the values from `low` to `high` onto the pixels from `start` to `end`.
struct Scale {
    is_log: bool,
    low: f64,
    high: f64,
    start: f64,
    end: f64,
}

impl Scale {
    /// A scale that has room for all the values, and a small margin.
    fn new(axis: PlotAxis, values: impl Iterator<Item = f64>, start: f64, end: f64) -> Self {
        let mut low: f64 = if axis.is_ratio { 1.0 } else { 0.0 };
        let mut high = low;
        for value in values.filter(|value| value.is_finite() && *value > 0.0) {
            low = low.min(value);
            high = high.max(value);
        }
        if axis.is_ratio {
            // The margin keeps marks off the edges.
            low /= 1.07;
            high *= 1.07;
        } else {
            high = if high > 0.0 { high * 1.05 } else { 1.0 };
        }
        Self { is_log: axis.is_ratio, low, high, start, end }
    }

    /// Where a value is drawn, to a tenth of a pixel. One that is off the scale is drawn at its
    /// end.
    fn pixel(&self, value: f64) -> f64 {
        let linear = |value: f64| if self.is_log { value.ln() } else { value };
        let offset = linear(value.max(self.low).min(self.high)) - linear(self.low);
        let range = linear(self.high) - linear(self.low);
        let pixel = self.start + (self.end - self.start) * offset / range;
        (pixel * 10.0).round() / 10.0
    }

    /// Round values that are at least `spacing` pixels apart.
    fn ticks(&self, spacing: f64) -> Vec<f64> {
        let candidates = if self.is_log { RATIO_TICKS.into() } else { self.linear_ticks() };
        let mut ticks = Vec::new();
        for tick in candidates {
            let has_room =
                ticks.iter().all(|&other| (self.pixel(other) - self.pixel(tick)).abs() >= spacing);
            if (self.low..=self.high).contains(&tick) && has_room {
                ticks.push(tick);
            }
        }
        ticks
    }

    /// Multiples of the smallest round step that covers the scale in five steps.
    fn linear_ticks(&self) -> Vec<f64> {
        let power = 10f64.powf(self.high.log10().floor() - 1.0);
        let steps = [2.0, 5.0, 10.0, 20.0, 50.0].map(|factor| factor * power);
        let step = steps.into_iter().find(|step| self.high / step <= 5.0).unwrap_or(power);
        (0..=5).map(|index| f64::from(index) * step).collect()
    }

    /// The class of a tick's grid line. That of the ratio 1 stands out.
    fn grid_class(&self, tick: f64) -> &'static str {
        if self.is_log && tick == 1.0 { "one" } else { "grid" }
    }
}

/// How one kind of text is set.
struct TextStyle {
    /// Which part of the text is at its `x`.
    anchor: &'static str,
    class: &'static str,
    /// Longer text ends in an ellipsis.
    max_letters: usize,
}

const LEGEND_ENTRY: TextStyle = TextStyle { anchor: "start", class: "", max_letters: 56 };
const ROW_NAME: TextStyle = TextStyle { anchor: "end", class: "", max_letters: 19 };
const X_TICK: TextStyle = TextStyle { anchor: "middle", class: "axis", max_letters: 12 };
const X_TITLE: TextStyle = TextStyle { anchor: "middle", class: "axis", max_letters: 52 };
const Y_TICK: TextStyle = TextStyle { anchor: "end", class: "axis", max_letters: 8 };
const Y_TITLE: TextStyle = TextStyle { anchor: "start", class: "axis", max_letters: 60 };

fn text(x: f64, y: f64, style: TextStyle, words: &str) -> String {
    let TextStyle { anchor, class, max_letters } = style;
    let mut shown: String = words.chars().take(max_letters).collect();
    if shown.len() < words.len() {
        shown.push('…');
    }
    let shown = escape(&shown);
    format!(r#"<text x="{x}" y="{y}" text-anchor="{anchor}" class="{class}">{shown}</text>"#)
}

fn path(class: &str, outline: &str) -> String {
    format!(r#"<path class="{class}" d="{outline}"/>"#)
}

/// A series' shape at a point. Once each shape has been used filled, it is used as an outline.
fn mark(style: usize, x: f64, y: f64) -> String {
    let class = if (style / SHAPES.len()).is_multiple_of(2) { "mark" } else { "mark open" };
    path(class, &format!("M{x},{y}{}", SHAPES[style % SHAPES.len()]))
}

/// Gives shapes their series' colour, and its name as a tooltip.
fn coloured(series: &Series, shapes: &str) -> String {
    let colour = series.style % COLOURS;
    let name = escape(&series.name);
    format!(r#"<g style="color:var(--s{colour})"><title>{name}</title>{shapes}</g>"#)
}

/// The legend at the top of a plot, and its height.
fn legend(all_series: &[Series]) -> (String, f64) {
    const LEFT: f64 = 8.0;
    // SVG cannot measure text, so an entry's width is estimated.
    const LETTER_WIDTH: f64 = 6.3;
    const MARK_AND_GAP_WIDTH: f64 = 26.0;
    let mut drawn = String::new();
    let mut x = LEFT;
    let mut y = 12.0;
    for series in all_series {
        let letters = series.name.chars().count().min(LEGEND_ENTRY.max_letters);
        let width = MARK_AND_GAP_WIDTH + LETTER_WIDTH * letters as f64;
        if x + width > WIDTH && x > LEFT {
            x = LEFT;
            y += LINE_HEIGHT;
        }
        drawn += &coloured(series, &mark(series.style, x, y - 4.0));
        drawn += &text(x + 8.0, y, LEGEND_ENTRY, &series.name);
        x += width;
    }
    (drawn, y + 10.0)
}

/// The vertical grid lines from `top` to `bottom`, with their labels and the axis's title below.
fn x_axis(axis: PlotAxis, scale: &Scale, top: f64, bottom: f64) -> String {
    let mut drawn = String::new();
    for tick in scale.ticks(X_TICK_SPACING) {
        let x = scale.pixel(tick);
        drawn += &path(scale.grid_class(tick), &format!("M{x},{top}V{bottom}"));
        drawn += &text(x, bottom + 13.0, X_TICK, &(axis.label)(tick));
    }
    drawn + &text(scale.start.midpoint(scale.end), bottom + 28.0, X_TITLE, axis.title)
}

/// The `svg` element. `description` is for screen readers.
fn image(description: &str, height: f64, body: &str) -> String {
    let description = escape(description);
    let namespace = r#"xmlns="http://www.w3.org/2000/svg""#;
    let attributes = format!(r#"class="plot" viewBox="0 0 {WIDTH} {height}" role="img""#);
    format!(r#"<svg {namespace} {attributes} aria-label="{description}">{body}</svg>"#)
}

/// A horizontal band for each row, in which each series has a mark with its interval. A point's `y`
/// is its row.
pub(super) fn intervals(rows: &[String], all_series: &[Series], axis: PlotAxis) -> String {
    const NAMES_WIDTH: f64 = 126.0;
    const MARK_SPACING: f64 = 8.0;
    // The scale reaches at most this factor beyond an estimate, so that one very wide interval
    // cannot squeeze all the others.
    const MAX_REACH: f64 = 1.3;
    let extent = |point: &PlotPoint| match point.interval {
        Some((low, high)) => [low.max(point.x / MAX_REACH), high.min(point.x * MAX_REACH)],
        None => [point.x, point.x],
    };
    let values = all_series.iter().flat_map(|series| &series.points).flat_map(extent);
    let scale = Scale::new(axis, values, NAMES_WIDTH, WIDTH - 10.0);

    let (mut body, top) = legend(all_series);
    let mut bands = String::new();
    let mut band_top = top;
    for (row, name) in rows.iter().enumerate() {
        let mut marks = Vec::new();
        for series in all_series {
            for point in series.points.iter().filter(|point| point.y == row as f64) {
                let y = band_top + MARK_SPACING * (marks.len() + 1) as f64;
                marks.push(mark_with_interval(series, point, &scale, y));
            }
        }
        let height = MARK_SPACING * (marks.len().max(1) + 1) as f64;
        bands += &path("grid", &format!("M0,{band_top}H{WIDTH}"));
        bands += &text(NAMES_WIDTH - 6.0, band_top + height / 2.0 + 4.0, ROW_NAME, name);
        bands.extend(marks);
        band_top += height;
    }
    let bottom = band_top;
    body += &x_axis(axis, &scale, top, bottom);
    body += &bands;
    image(axis.title, bottom + BOTTOM_MARGIN, &body)
}

fn mark_with_interval(series: &Series, point: &PlotPoint, scale: &Scale, y: f64) -> String {
    let mut drawn = String::new();
    if let Some((low, high)) = point.interval {
        drawn += &path("line", &format!("M{},{y}H{}", scale.pixel(low), scale.pixel(high)));
    }
    drawn += &mark(series.style, scale.pixel(point.x), y);
    coloured(series, &drawn)
}

/// A mark for each point.
pub(super) fn scatter(all_series: &[Series], across: PlotAxis, up: PlotAxis) -> String {
    with_two_axes(all_series, across, up, |style, pixels| {
        pixels.iter().map(|&(x, y)| mark(style, x, y)).collect()
    })
}

/// A line through each series' points, with marks on some of them.
pub(super) fn lines(all_series: &[Series], across: PlotAxis, up: PlotAxis) -> String {
    with_two_axes(all_series, across, up, |style, pixels| {
        let mut drawn = String::new();
        if pixels.len() > 1 {
            let corners: Vec<_> = pixels.iter().map(|(x, y)| format!("{x},{y}")).collect();
            drawn += &path("line", &format!("M{}", corners.join("L")));
        }
        let stride = pixels.len().div_ceil(MAX_MARKS_ON_LINE).max(1);
        drawn.extend(pixels.iter().step_by(stride).map(|&(x, y)| mark(style, x, y)));
        drawn
    })
}

/// A plot with a legend, a horizontal axis `across` and a vertical axis `up`. `draw` makes the
/// shapes of one series, from its style and its points' pixels.
fn with_two_axes(
    all_series: &[Series],
    across: PlotAxis,
    up: PlotAxis,
    draw: impl Fn(usize, &[(f64, f64)]) -> String,
) -> String {
    const LEFT: f64 = 46.0;
    const HEIGHT: f64 = 185.0;
    let (mut body, legend_height) = legend(all_series);
    let top = legend_height + LINE_HEIGHT;
    let bottom = legend_height + HEIGHT;
    let points = || all_series.iter().flat_map(|series| &series.points);
    let x_scale = Scale::new(across, points().map(|point| point.x), LEFT, WIDTH - 14.0);
    let y_scale = Scale::new(up, points().map(|point| point.y), bottom, top);

    body += &text(0.0, top - 6.0, Y_TITLE, up.title);
    body += &x_axis(across, &x_scale, top, bottom);
    for tick in y_scale.ticks(Y_TICK_SPACING) {
        let y = y_scale.pixel(tick);
        body += &path(y_scale.grid_class(tick), &format!("M{LEFT},{y}H{WIDTH}"));
        body += &text(LEFT - 5.0, y + 4.0, Y_TICK, &(up.label)(tick));
    }
    for series in all_series {
        let pixels: Vec<_> = series
            .points
            .iter()
            .map(|point| (x_scale.pixel(point.x), y_scale.pixel(point.y)))
            .collect();
        body += &coloured(series, &draw(series.style, &pixels));
    }
    image(&format!("{} against {}", up.title, across.title), bottom + BOTTOM_MARGIN, &body)
}
