//! One metric of one figure, as SVG.

use anyhow::Result;
use plotters::prelude::*;

use super::metric::METRICS;
use super::rows::Figure;
use crate::chart::{COLOURS, FONT};
use crate::estimate::Estimate;

/// The ratio of the largest mean to the smallest above which the axis is logarithmic.
const MAX_LINEAR_SPAN: f64 = 30.0;
const MARKS: [&str; 3] = ["●", "▲", "×"];

/// Returns the colour and the mark of the contender with index `place` among all contenders of a report.
pub fn style(place: usize) -> (RGBColor, &'static str) {
    (COLOURS[place % COLOURS.len()], MARKS[place / COLOURS.len() % MARKS.len()])
}

/// Draws one metric. Returns `None` if the plot would show only zeros.
pub fn svg(figure: &Figure<'_>, metric: usize, contenders: &[String]) -> Result<Option<String>> {
    let points_of = |name: &String| -> Vec<(f64, Estimate)> {
        figure.curves.get(name).into_iter().flatten().filter_map(|(x, row)| Some((*x, row.estimate(metric)?))).collect()
    };
    let curves: Vec<_> = contenders.iter().map(points_of).collect();
    let extent = |value: &dyn Fn(&(f64, Estimate)) -> f64| {
        curves
            .iter()
            .flatten()
            .map(value)
            .fold((f64::MAX, f64::MIN), |(least, most), value| (least.min(value), most.max(value)))
    };
    let ((left, right), (least, most)) = (extent(&|point| point.0), extent(&|point| point.1.mean));
    if most <= 0.0 {
        return Ok(None);
    }
    let is_log = least > 0.0 && most / least > MAX_LINEAR_SPAN;
    let is_share = METRICS[metric].field == "delivery_ratio";
    // A wide interval is cut off, so that it does not flatten the curves.
    let (floor, ceiling) = (if is_log { least / 3.0 } else { 0.0 }, if is_share { 1.0 } else { most * 2.0 });
    let height = |value: f64| if is_log { value.clamp(floor, ceiling).log10() } else { value.clamp(floor, ceiling) };
    let end = |estimate: &Estimate, side: f64| height(estimate.mean + side * estimate.margin.unwrap_or(0.0));
    let (bottom, top) = (extent(&|point| end(&point.1, -1.0)).0, extent(&|point| end(&point.1, 1.0)).1);
    let (x_pad, y_pad) = ((right - left).max(1e-3) * 0.08, (top - bottom).max(most * 1e-3 * f64::from(!is_log)) * 0.05);

    let mut svg = String::new();
    let page = SVGBackend::with_string(&mut svg, (400, 300)).into_drawing_area();
    let mut frame = ChartBuilder::on(&page);
    frame.caption(METRICS[metric].title, (FONT, 19)).margin(8).x_label_area_size(42).y_label_area_size(58);
    let mut chart = frame.build_cartesian_2d(left - x_pad..right + x_pad, bottom - y_pad..top + y_pad)?;
    let y_label = |&y: &f64| if is_log { rounded(10f64.powf(y), 2) } else { rounded(y, 5) };
    let mut mesh = chart.configure_mesh();
    mesh.disable_x_mesh()
        .max_light_lines(0)
        .bold_line_style(BLACK.mix(0.08))
        .label_style((FONT, 15))
        .x_labels(6)
        .y_labels(6);
    mesh.x_desc(figure.axis).x_label_formatter(&|&x| rounded(x, 5)).y_label_formatter(&y_label).draw()?;

    let drawn: Vec<_> = curves.iter().enumerate().filter(|(_, curve)| !curve.is_empty()).collect();
    for (rank, &(place, curve)) in drawn.iter().enumerate() {
        // Shift the curves sideways, so that their intervals do not hide each other.
        let (shift, (colour, mark)) = (x_pad * ((rank as f64 + 0.5) / drawn.len() as f64 - 0.5), style(place));
        let means = curve.iter().map(|(x, estimate)| (x + shift, height(estimate.mean)));
        let interval = |(x, estimate): &(f64, Estimate)| [-1.0, 1.0].map(|side| (x + shift, end(estimate, side)));
        chart.draw_series(LineSeries::new(means.clone(), colour.stroke_width(2)))?;
        chart.draw_series(curve.iter().map(|point| PathElement::new(interval(point), colour)))?;
        match mark {
            "●" => chart.draw_series(means.map(|at| Circle::new(at, 3, colour.filled()))),
            "▲" => chart.draw_series(means.map(|at| TriangleMarker::new(at, 6, colour.filled()))),
            _ => chart.draw_series(means.map(|at| Cross::new(at, 4, colour.stroke_width(2)))),
        }?;
    }
    page.present()?;
    drop((chart, page));
    Ok(Some(svg))
}

/// Formats `value` with `digits` significant digits.
fn rounded(value: f64, digits: usize) -> String {
    let value = if value.abs() < 1e-12 { 0.0 } else { value };
    format!("{value:.0$e}", digits - 1).parse().unwrap_or(value).to_string()
}
