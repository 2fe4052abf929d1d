//! What the lab's plots share.

use plotters::coord::Shift;
use plotters::prelude::*;

pub const FONT: &str = "sans-serif";
/// Okabe and Ito's palette, whose colours the colour-blind can tell apart.
pub const COLOURS: [RGBColor; 6] = [
    RGBColor(0, 114, 178),
    RGBColor(230, 159, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(213, 94, 0),
    RGBColor(86, 180, 233),
];

pub type Panel<'a> = DrawingArea<SVGBackend<'a>, Shift>;

/// An axis on which `count` things stand at 0, 1, 2 and so on.
pub fn places(count: usize) -> std::ops::Range<f64> {
    -0.5..count as f64 - 0.5
}

pub fn at<T>(things: &[T], place: f64) -> Option<&T> {
    things.get(place.round() as usize).filter(|_| (place - place.round()).abs() < 1e-6)
}
