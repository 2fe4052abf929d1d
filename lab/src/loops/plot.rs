//! The report as one SVG picture.

use anyhow::Result;

use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use super::report::{MISTAKES, Mistake};
use super::{Outcome, Report};
use crate::chart::{COLOURS, FONT, Panel, at, places};

impl Report {
    pub fn plot(&self) -> Result<String> {
        let mut svg = String::new();
        let page = SVGBackend::with_string(&mut svg, (1000, 720)).into_drawing_area();
        page.fill(&WHITE)?;
        let panels = page.margin(10, 0, 0, 0).titled(&self.heading(), (FONT, 22))?.split_evenly((2, 2));
        self.bars(&panels[0], "Transmissions per packet", |rule| Some(rule.transmissions_per_packet))?;
        self.bars(&panels[1], "The loop's lifetime, in seconds", |rule| rule.lifetime_s)?;
        panels[2..].iter().zip(MISTAKES).try_for_each(|(panel, mistake)| self.curves(panel, mistake))?;
        page.present()?;
        drop((panels, page));
        Ok(svg)
    }

    fn bars(&self, panel: &Panel<'_>, title: &str, value: fn(&Outcome) -> Option<f64>) -> Result<()> {
        let top = self.rules.iter().filter_map(value).fold(0.01, f64::max) * 1.15;
        let mut chart = frame(panel, title).build_cartesian_2d(places(self.rules.len()), 0.0..top)?;
        let name = |place: &f64| at(&self.rules, *place).map(Outcome::title).unwrap_or_default();
        let mut mesh = chart.configure_mesh();
        mesh.disable_x_mesh().max_light_lines(0).label_style((FONT, 15)).y_labels(6);
        mesh.x_labels(self.rules.len()).x_label_formatter(&name).draw()?;

        let above = TextStyle::from((FONT, 15)).pos(Pos::new(HPos::Center, VPos::Bottom));
        for ((place, rule), colour) in (0..).map(f64::from).zip(&self.rules).zip(COLOURS.iter().cycle()) {
            let height = value(rule).unwrap_or(0.0);
            let label = value(rule).map_or("not seen".into(), |value| format!("{value:.2}"));
            chart.draw_series([Rectangle::new([(place - 0.3, 0.0), (place + 0.3, height)], colour.filled())])?;
            chart.draw_series([Text::new(label, (place, height), above.clone())])?;
        }
        Ok(())
    }

    fn curves(&self, panel: &Panel<'_>, (title, count): Mistake) -> Result<()> {
        let depths = self.depths();
        let mut chart = frame(panel, title).build_cartesian_2d(places(depths.len()), -3.0..103.0)?;
        let depth = |place: &f64| at(&depths, *place).map(u16::to_string).unwrap_or_default();
        let percent = |share: &f64| format!("{share:.0}%");
        let mut mesh = chart.configure_mesh();
        mesh.disable_x_mesh().max_light_lines(0).label_style((FONT, 15)).y_labels(6).y_label_formatter(&percent);
        mesh.x_desc("DEPTH").x_labels(depths.len()).x_label_formatter(&depth).draw()?;

        // Earlier rules get larger marks, so that one does not hide another with the same values.
        let sizes = (0..self.rules.len() as u32).rev().map(|rank| 3 + 2 * rank);
        for ((rule, &colour), size) in self.rules.iter().zip(COLOURS.iter().cycle()).zip(sizes) {
            let points = (0..).map(f64::from).zip(rule.reordering.iter().map(|disorder| disorder.percent(count)));
            let curve = LineSeries::new(points, colour.filled().stroke_width(2)).point_size(size);
            chart.draw_series(curve)?.label(rule.title()).legend(move |at| Circle::new(at, 5, colour.filled()));
        }
        let mut legend = chart.configure_series_labels();
        Ok(legend.position(SeriesLabelPosition::MiddleLeft).label_font((FONT, 15)).draw()?)
    }
}

fn frame<'a, 'b>(panel: &'a Panel<'b>, title: &str) -> ChartBuilder<'a, 'static, SVGBackend<'b>> {
    let mut builder = ChartBuilder::on(panel);
    builder.caption(title, (FONT, 18)).margin(15).x_label_area_size(40).y_label_area_size(55);
    builder
}
