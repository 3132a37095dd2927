//! Two kinds of plot. They are drawn here and not by a plotting crate, because their colours must
//! come from the page's style sheet to follow light and dark. Each series has a shape of its own too.

use super::escape;

const WIDTH: f64 = 400.0;
const LINE: f64 = 15.0;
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
    /// Of the figure that was measured.
    pub interval: Option<(f64, f64)>,
}

pub(super) struct Series {
    pub name: String,
    /// Decides its colour and shape.
    pub style: usize,
    pub points: Vec<PlotPoint>,
}

#[derive(Clone, Copy)]
pub(super) struct PlotAxis<'a> {
    pub title: &'a str,
    /// An axis of ratios always shows 1, and a linear one 0.
    pub is_ratio: bool,
    pub label: &'a dyn Fn(f64) -> String,
}

struct Scale {
    is_log: bool,
    values: (f64, f64),
    pixels: (f64, f64),
}

impl Scale {
    fn new(axis: PlotAxis, values: impl Iterator<Item = f64>, pixels: (f64, f64)) -> Self {
        let anchor = f64::from(u8::from(axis.is_ratio));
        let (low, high) = values
            .filter(|it| it.is_finite() && *it > 0.0)
            .fold((anchor, anchor), |(low, high), it| (low.min(it), high.max(it)));
        let values = if axis.is_ratio {
            (low / 1.07, high * 1.07)
        } else {
            (0.0, if high > 0.0 { high * 1.05 } else { 1.0 })
        };
        Self { is_log: axis.is_ratio, values, pixels }
    }

    fn at(&self, value: f64) -> f64 {
        let ((low, high), bend) = (self.values, |it: f64| if self.is_log { it.ln() } else { it });
        let pixel = self.pixels.0
            + (self.pixels.1 - self.pixels.0) * (bend(value.max(low).min(high)) - bend(low))
                / (bend(high) - bend(low));
        (pixel * 10.0).round() / 10.0
    }

    /// Round values, the rounder first, wherever there is room for a label.
    fn ticks(&self, room: f64) -> Vec<f64> {
        let candidates: Vec<f64> = if self.is_log {
            [
                1.0, 10.0, 0.1, 100.0, 0.01, 2.0, 0.5, 5.0, 0.2, 20.0, 1.5, 3.0, 0.7, 0.3, 1.2,
                0.8, 1.1, 0.9, 1.05, 0.95,
            ]
            .into()
        } else {
            let power = 10f64.powf(self.values.1.log10().floor() - 1.0);
            let step = [2.0, 5.0, 10.0, 20.0, 50.0]
                .map(|it| it * power)
                .into_iter()
                .find(|step| self.values.1 / step <= 5.0)
                .unwrap_or(power);
            (0..=5).map(|index| f64::from(index) * step).collect()
        };
        let mut ticks = Vec::new();
        for tick in candidates.into_iter().filter(|it| (self.values.0..=self.values.1).contains(it))
        {
            if ticks.iter().all(|&other| (self.at(other) - self.at(tick)).abs() >= room) {
                ticks.push(tick);
            }
        }
        ticks
    }
}

fn text(x: f64, y: f64, anchor: &str, class: &str, words: &str, letters: usize) -> String {
    let shown: String = words
        .chars()
        .take(letters)
        .chain((words.chars().count() > letters).then_some('…'))
        .collect();
    format!(
        r#"<text x="{x}" y="{y}" text-anchor="{anchor}" class="{class}">{}</text>"#,
        escape(&shown)
    )
}

fn path(class: &str, outline: &str) -> String {
    format!(r#"<path class="{class}" d="{outline}"/>"#)
}

fn mark(style: usize, x: f64, y: f64) -> String {
    path(
        ["mark", "mark open"][style / SHAPES.len() % 2],
        &format!("M{x},{y}{}", SHAPES[style % SHAPES.len()]),
    )
}

fn coloured(series: &Series, body: &str) -> String {
    format!(
        r#"<g style="color:var(--s{})"><title>{}</title>{body}</g>"#,
        series.style % 6,
        escape(&series.name)
    )
}

/// The legend, and its height.
fn legend(series: &[Series]) -> (String, f64) {
    let (mut drawn, mut x, mut y) = (String::new(), 8.0, 12.0);
    for it in series {
        let width = 26.0 + 6.3 * it.name.chars().count().min(56) as f64;
        if x + width > WIDTH && x > 8.0 {
            (x, y) = (8.0, y + LINE);
        }
        drawn += &(coloured(it, &mark(it.style, x, y - 4.0))
            + &text(x + 8.0, y, "start", "", &it.name, 56));
        x += width;
    }
    (drawn, y + 10.0)
}

fn bottom_axis(axis: PlotAxis, scale: &Scale, top: f64, bottom: f64) -> String {
    let tick = |value: f64| {
        let (x, class) =
            (scale.at(value), if axis.is_ratio && value == 1.0 { "one" } else { "grid" });
        path(class, &format!("M{x},{top}V{bottom}"))
            + &text(x, bottom + 13.0, "middle", "axis", &(axis.label)(value), 12)
    };
    scale.ticks(34.0).into_iter().map(tick).collect::<String>()
        + &text(
            scale.pixels.0.midpoint(scale.pixels.1),
            bottom + 28.0,
            "middle",
            "axis",
            axis.title,
            52,
        )
}

fn frame(title: &str, height: f64, body: &str) -> String {
    let title = escape(title);
    format!(
        r#"<svg xmlns="http://www.w3.org/2000/svg" class="plot" viewBox="0 0 {WIDTH} {height}" role="img" aria-label="{title}">{body}</svg>"#
    )
}

/// A band for each row, in which each series has a mark with its interval. A point's `y` is its row.
pub(super) fn intervals(rows: &[String], series: &[Series], axis: PlotAxis) -> String {
    let ((mut body, top), left) = (legend(series), 126.0);
    // One wild interval must not squeeze all the others, so the estimates set the scale.
    let ends = |it: &PlotPoint| {
        it.interval.map_or([it.x; 2], |(low, high)| [low.max(it.x / 1.3), high.min(it.x * 1.3)])
    };
    let scale = Scale::new(
        axis,
        series.iter().flat_map(|it| &it.points).flat_map(ends),
        (left, WIDTH - 10.0),
    );
    let (mut y, mut bands) = (top, String::new());
    for (row, name) in rows.iter().enumerate() {
        let marks: Vec<_> = series
            .iter()
            .flat_map(|it| {
                it.points.iter().filter(|point| point.y == row as f64).map(move |point| (it, point))
            })
            .collect();
        let height = 8.0 + 8.0 * marks.len().max(1) as f64;
        bands += &(path("grid", &format!("M0,{y}H{WIDTH}"))
            + &text(left - 6.0, y + height / 2.0 + 4.0, "end", "", name, 19));
        for (index, (it, point)) in marks.into_iter().enumerate() {
            let y = y + 8.0 + 8.0 * index as f64;
            let bar = point.interval.map(|(low, high)| {
                path("line", &format!("M{},{y}H{}", scale.at(low), scale.at(high)))
            });
            bands +=
                &coloured(it, &(bar.unwrap_or_default() + &mark(it.style, scale.at(point.x), y)));
        }
        y += height;
    }
    body += &(bottom_axis(axis, &scale, top, y) + &bands);
    frame(axis.title, y + 34.0, &body)
}

/// Points, joined by lines if `is_joined`. An interval is that of a point's `y`.
pub(super) fn points(series: &[Series], across: PlotAxis, up: PlotAxis, is_joined: bool) -> String {
    let (mut body, top) = legend(series);
    let (top, left, bottom, all) =
        (top + LINE, 46.0, top + 185.0, || series.iter().flat_map(|it| &it.points));
    let (xs, ys) = (
        Scale::new(across, all().map(|it| it.x), (left, WIDTH - 14.0)),
        Scale::new(up, all().map(|it| it.y), (bottom, top)),
    );
    body += &(text(0.0, top - 6.0, "start", "axis", up.title, 60)
        + &bottom_axis(across, &xs, top, bottom));
    for value in ys.ticks(18.0) {
        let (y, class) = (ys.at(value), if up.is_ratio && value == 1.0 { "one" } else { "grid" });
        body += &(path(class, &format!("M{left},{y}H{WIDTH}"))
            + &text(left - 5.0, y + 4.0, "end", "axis", &(up.label)(value), 8));
    }
    for it in series {
        let places: Vec<_> = it
            .points
            .iter()
            .map(|point| format!("{},{}", xs.at(point.x), ys.at(point.y)))
            .collect();
        let mut drawn = if is_joined && places.len() > 1 {
            path("line", &format!("M{}", places.join("L")))
        } else {
            String::new()
        };
        for point in it.points.iter().step_by(if is_joined {
            it.points.len().div_ceil(12).max(1)
        } else {
            1
        }) {
            drawn.extend(point.interval.map(|(low, high)| {
                path("line", &format!("M{},{}V{}", xs.at(point.x), ys.at(low), ys.at(high)))
            }));
            drawn += &mark(it.style, xs.at(point.x), ys.at(point.y));
        }
        body += &coloured(it, &drawn);
    }
    frame(&format!("{} against {}", up.title, across.title), bottom + 34.0, &body)
}
