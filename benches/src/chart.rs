//! The shapes' ratios as an SVG chart.

use crate::search::{MEDIAN_TARGET, Timed, WORST_TARGET};
use crate::timing::quantile;

const LEFT: f64 = 290.0;
const PLOT: f64 = 470.0;
const TOP: usize = 64;
const ROW: usize = 17;

/// A dot for each shape's ratio and a line for its spread, on a logarithmic scale, the quickest first.
pub fn svg(title: &str, timings: &[Timed]) -> String {
    let mut timings: Vec<&Timed> = timings.iter().collect();
    timings.sort_by(|a, b| a.comparison.ratio().total_cmp(&b.comparison.ratio()));
    let ratios = timings.iter().flat_map(|timed| timed.comparison.ratios.iter().copied());
    let (least, most) = ratios.fold((1.0, WORST_TARGET), |(a, b), ratio| (ratio.min(a), ratio.max(b)));
    let x = |ratio: f64| (LEFT + 10.0 + PLOT * (ratio / least).ln() / (most / least).ln()).round();
    let (width, height) = (LEFT + PLOT + 70.0, TOP + ROW * timings.len());

    let mut parts = vec![
        format!(
            r#"<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" font-family="sans-serif" font-size="12">"#
        ),
        r#"<rect width="100%" height="100%" fill="white"/>"#.into(),
        format!(r#"<text x="10" y="20" font-weight="bold">{}</text>"#, escaped(title)),
    ];
    for tick in
        [1.0, 2.0, MEDIAN_TARGET, 10.0, WORST_TARGET, 100.0, 1000.0].into_iter().filter(|at| *at <= most)
    {
        let (at, colour) =
            (x(tick), if [MEDIAN_TARGET, WORST_TARGET].contains(&tick) { "#c60" } else { "#ddd" });
        parts.push(format!(r#"<path d="M{at} 50V{}" stroke="{colour}"/>"#, height - 6));
        parts.push(format!(r#"<text x="{at}" y="44" text-anchor="middle">{tick}×</text>"#));
    }
    for (row, Timed { title, comparison, .. }) in timings.into_iter().enumerate() {
        let (y, ratio) = (TOP + ROW * row, comparison.ratio());
        let [low, high] = [0.0, 1.0].map(|share| x(quantile(&comparison.ratios, share)));
        parts.push(format!(r#"<text x="{LEFT}" y="{}" text-anchor="end">{}</text>"#, y + 4, escaped(title)));
        parts.push(format!(r##"<path d="M{low} {y}H{high}" stroke="#369" stroke-width="2"/>"##));
        parts.push(format!(r##"<circle cx="{}" cy="{y}" r="4" fill="#369"/>"##, x(ratio)));
        parts.push(format!(r#"<text x="{}" y="{}">{ratio:.1}</text>"#, high + 8.0, y + 4));
    }
    parts.join("\n") + "\n</svg>\n"
}

fn escaped(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('`', "")
}
