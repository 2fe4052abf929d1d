//! The report as one page that needs no other file.

use std::collections::BTreeSet;

use anyhow::Result;

use super::metric::METRICS;
use super::rows::{self, Row, Settings};
use super::{cells, plot, scenarios};

pub fn page(rows: &[Row]) -> Result<String> {
    let (shared, figures) = (rows::shared(rows), rows::figures(rows));
    let contenders = Vec::from_iter(rows.iter().map(Row::contender).collect::<BTreeSet<_>>());
    let heading = |scenario: &Settings| element("h3", &rows::caption(scenario, &shared));
    let mut page = include_str!("page.html").to_owned();
    page += &element("p", &format!("In all runs: {}", rows::caption(&shared, &Settings::new())));

    page += if figures.is_empty() { "" } else { "<h2>Plots</h2>\n" };
    for figure in &figures {
        page += &(heading(&figure.scenario) + "<p class=\"legend\">");
        for (place, name) in contenders.iter().enumerate().filter(|(_, name)| figure.curves.contains_key(*name)) {
            let (plotters::style::RGBColor(red, green, blue), mark) = plot::style(place);
            page += &format!("<span><b style=\"color:rgb({red},{green},{blue})\">{mark}</b> {}</span>", escaped(name));
        }
        page += "</p>\n";
        for metric in 0..METRICS.len() {
            page.extend(plot::svg(figure, metric, &contenders)?);
        }
    }

    page += "<h2>Tables</h2>\n";
    for scenario in scenarios(rows) {
        let (titles, lines) = cells(scenario);
        page += &(heading(&scenario[0].scenario()) + "<div class=\"table\"><table>\n<tr>");
        page.extend(titles.iter().map(|title| element("th", title)));
        for line in lines {
            page += "<tr>";
            page.extend(line.iter().map(|cell| element("td", cell)));
        }
        page += "</table></div>\n";
    }
    Ok(page + "</html>\n")
}

fn element(name: &str, text: &str) -> String {
    format!("<{name}>{}</{name}>\n", escaped(text))
}

fn escaped(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}
