//! The survey as human-readable tables.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;

use comfy_table::{Table, presets};

use crate::text::{cells, or_dash};
use crate::{Router, Survey, plain};

impl Survey {
    /// Formats the routers, the links, the warnings, and the routers that did not answer.
    pub fn table(&self) -> String {
        let sections = [self.routers_table(), self.links_table(), self.warnings_table(), self.unanswered_line()];
        sections.into_iter().flatten().collect::<Vec<_>>().join("\n\n")
    }

    fn routers_table(&self) -> Option<String> {
        let rows = self.routers.iter().map(|router| {
            let (name, version) = (or_dash(router.given_name()), or_dash(router.version.as_deref()));
            vec![name, router.address.to_string(), version, or_dash(Some(&router.prefixes.join(", ")))]
        });
        table(&["NAME", "ADDRESS", "VERSION", "PREFIXES"], rows).or(Some("No routers.".into()))
    }

    /// Gives each link two rows, one for each direction.
    fn links_table(&self) -> Option<String> {
        let titles = self.short_titles();
        let rows = self.links.iter().flat_map(|link| {
            [(link.source, link.target, &link.forward), (link.target, link.source, &link.backward)].map(
                |(from, to, direction)| [&[titles[&from].clone(), titles[&to].clone()], &cells(direction)[..]].concat(),
            )
        });
        table(&["FROM", "TO", "IFACE", "LOSS", "RATE", "SIGNAL", "COST"], rows).or(Some("No links.".into()))
    }

    fn warnings_table(&self) -> Option<String> {
        let rows = (self.routers.iter())
            .flat_map(|router| router.warnings.iter().map(|warning| vec![full_title(router), plain(warning)]));
        table(&["ROUTER", "WARNING"], rows)
    }

    fn unanswered_line(&self) -> Option<String> {
        let titles: Vec<_> = self.routers.iter().filter(|router| !router.answered).map(full_title).collect();
        (!titles.is_empty()).then(|| format!("No answer from {}.", titles.join(", ")))
    }

    /// Returns the name for each address, or the address itself if the name is missing or ambiguous.
    fn short_titles(&self) -> BTreeMap<Ipv4Addr, String> {
        let names: Vec<_> = self.nodes().into_iter().map(|(address, node)| (address, node.name())).collect();
        let is_clear = |name: &&str| {
            name.parse::<Ipv4Addr>().is_err()
                && names.iter().filter(|(_, other)| other.as_deref() == Some(name)).count() == 1
        };
        let title = |address: &Ipv4Addr, name: Option<&str>| name.filter(is_clear).map_or(address.to_string(), plain);
        names.iter().map(|(address, name)| (*address, title(address, name.as_deref()))).collect()
    }
}

fn full_title(router: &Router) -> String {
    let address = router.address;
    router.given_name().map_or(address.to_string(), |name| format!("{} ({address})", plain(name)))
}

/// Formats aligned columns, unless there are no rows.
fn table(header: &[&str], rows: impl Iterator<Item = Vec<String>>) -> Option<String> {
    let mut table = Table::new();
    table.load_style(presets::NOTHING).set_header(header.to_vec()).add_rows(rows);
    for column in table.column_iter_mut() {
        column.set_padding((0, 2));
    }
    (!table.is_empty()).then(|| table.trim_fmt())
}

#[cfg(test)]
mod tests {
    use crate::fixtures::*;
    use crate::plain;

    #[test]
    fn shows_routers_links_warnings_and_who_did_not_answer() {
        let expected = "\
NAME       ADDRESS   VERSION  PREFIXES
hall       10.0.0.1  0.1.0    0.0.0.0/0
Mill Roof  10.0.0.2  0.1.0    -
-          10.0.0.3  -        -

FROM       TO         IFACE  LOSS  RATE       SIGNAL   COST
hall       Mill Roof  wlan0  0%    54 Mbit/s  -61 dBm  220 us
Mill Roof  hall       wlan0  50%   54 Mbit/s  -61 dBm  440 us
hall       Mill Roof  eth0   -     -          -        20 us
Mill Roof  hall       eth0   -     -          -        20 us
Mill Roof  10.0.0.3   -      -     -          -        -
10.0.0.3   Mill Roof  -      -     -          -        -

ROUTER                WARNING
Mill Roof (10.0.0.2)  eth1 is down

No answer from 10.0.0.3.";
        assert_eq!(village().table(), expected);
    }

    #[test]
    fn a_lone_router_has_no_empty_tables() {
        assert!(survey(vec![router(1, "hall")], vec![]).table().ends_with("-\n\nNo links."));
    }

    #[test]
    fn links_use_addresses_where_names_would_mislead() {
        let routers = vec![router(1, "roof"), router(2, "roof"), router(3, "10.0.0.1")];
        let table = survey(routers, vec![link(1, 2), link(3, 4)]).table();
        assert!(table.contains("10.0.0.1  10.0.0.2") && table.contains("10.0.0.3  10.0.0.4"), "{table}");
    }

    #[test]
    fn hostile_text_stays_in_its_cell() {
        let table = hostile().table();
        assert_safe_for_terminal(&table);
        assert!(HOSTILE.iter().all(|text| table.contains(&plain(text))));
        // Each router has four rows, and there are three headers and two blank lines.
        assert_eq!(table.lines().count(), 4 * HOSTILE.len() + 5);
    }
}
