//! Hit ratio against cache size, as a self-contained SVG.

use super::report::Report;

const WIDTH: f64 = 800.0;
const HEIGHT: f64 = 460.0;
const LEFT: f64 = 70.0;
const RIGHT: f64 = 630.0;
const TOP: f64 = 50.0;
const BOTTOM: f64 = 400.0;
/// The room between the plot's sides and the outermost points.
const INSET: f64 = 25.0;
const LABEL_SPACING: f64 = 60.0;

/// From Okabe and Ito's palette, which colour-blind readers can tell apart.
const COLOURS: [&str; 6] = [
    "#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7", "#56b4e9",
];
/// Curves that coincide still show through each other.
const DASHES: [&str; 5] = ["none", "9 4", "2 4", "12 4 2 4", "5 5"];

pub fn draw(report: &Report, title: &str) -> String {
    let hits = report.curves.iter().flat_map(|curve| &curve.hits);
    let best = 100.0 * report.ratio(hits.copied().max().unwrap_or(0));
    let steps = [1, 2, 5, 10].map(f64::from);
    let step = steps.into_iter().find(|step| best <= step * 7.0);
    let step = step.unwrap_or(20.0);
    let rules = (best / step).ceil().max(1.0);
    let y_of = |percent: f64| BOTTOM - (BOTTOM - TOP) * percent / (rules * step);
    let columns = columns(&report.sizes);

    let mut svg = vec![
        format!(
            r#"<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{HEIGHT}" viewBox="0 0 {WIDTH} {HEIGHT}" font-family="sans-serif" font-size="13">"#
        ),
        r#"<rect width="100%" height="100%" fill="white"/>"#.to_owned(),
        text(
            LEFT,
            28.0,
            "start",
            &format!("Hit ratio on {title}, {} accesses", report.accesses),
        ),
        text(
            (LEFT + RIGHT) / 2.0,
            BOTTOM + 44.0,
            "middle",
            "cache size in blocks (log scale)",
        ),
    ];
    for percent in (0..=rules as u32).map(|rule| f64::from(rule) * step) {
        let y = y_of(percent);
        svg.push(format!(
            r##"<path d="M{LEFT} {y:.1}H{RIGHT}" stroke="#ddd"/>"##
        ));
        svg.push(text(LEFT - 8.0, y + 4.0, "end", &format!("{percent}%")));
    }
    let mut free_from = 0.0;
    for (&x, size) in columns.iter().zip(&report.sizes) {
        svg.push(format!(r##"<path d="M{x:.1} {BOTTOM}v5" stroke="#888"/>"##));
        if x >= free_from {
            svg.push(text(x, BOTTOM + 20.0, "middle", &size.to_string()));
            free_from = x + LABEL_SPACING;
        }
    }
    for (index, curve) in report.curves.iter().enumerate() {
        let (colour, dashes) = (COLOURS[index % COLOURS.len()], DASHES[index % DASHES.len()]);
        let pen = format!(
            r#"fill="none" stroke="{colour}" stroke-width="2" stroke-dasharray="{dashes}""#
        );
        let mut points = String::new();
        for (x, &hits) in columns.iter().zip(&curve.hits) {
            let y = y_of(100.0 * report.ratio(hits));
            points += &format!("{x:.1},{y:.1} ");
            svg.push(format!(
                r#"<circle cx="{x:.1}" cy="{y:.1}" r="3.5" fill="{colour}"/>"#
            ));
        }
        svg.push(format!(r#"<polyline points="{points}" {pen}/>"#));
        let (x, y) = (RIGHT + 15.0, TOP + 10.0 + 22.0 * index as f64);
        svg.push(format!(r#"<path d="M{x} {y}h32" {pen}/>"#));
        svg.push(text(x + 40.0, y + 4.0, "start", &curve.policy));
    }
    svg.join("\n") + "\n</svg>\n"
}

/// Where each size stands on a logarithmic axis. A single size stands in the middle.
fn columns(sizes: &[u64]) -> Vec<f64> {
    let logs: Vec<f64> = sizes.iter().map(|&size| (size as f64).ln()).collect();
    let share = |log: &f64| match logs[..] {
        [least, .., most] if most > least => (log - least) / (most - least),
        _ => 0.5,
    };
    let x_of = |share| LEFT + INSET + share * (RIGHT - LEFT - 2.0 * INSET);
    logs.iter().map(share).map(x_of).collect()
}

fn text(x: f64, y: f64, anchor: &str, words: &str) -> String {
    let words = words.replace('&', "&amp;").replace('<', "&lt;");
    let words = words.replace('>', "&gt;").replace(char::is_control, " ");
    format!(r#"<text x="{x:.1}" y="{y:.1}" text-anchor="{anchor}">{words}</text>"#)
}
