//! The routers' names as a hosts file.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;

use crate::Survey;

const MAX_LABEL: usize = 63;

/// Names with a meaning of their own. Clients would take a host named `wpad` or `isatap` as their proxy or tunnel.
const RESERVED: [&str; 6] = ["localhost", "localdomain", "ip6-localhost", "ip6-loopback", "wpad", "isatap"];

impl Survey {
    /// Formats a file for dnsmasq's `addn-hosts`, with one line for each router that has a name.
    ///
    /// A name that is reserved or that several routers have gets the address as a suffix, as in `roof-10-0-0-2`.
    pub fn hosts(&self) -> String {
        let lines: Vec<_> = self.labels().iter().map(|(address, label)| format!("{address} {label}")).collect();
        lines.join("\n")
    }

    /// Returns the addresses of the routers that have `name` as their name or in the hosts file, ignoring case.
    pub fn address_of(&self, name: &str) -> Vec<Ipv4Addr> {
        let wanted = name.to_lowercase();
        let names =
            self.routers.iter().filter_map(|router| Some((router.address, router.given_name()?.to_lowercase())));
        let found = names.chain(self.labels()).filter(|(_, name)| *name == wanted).map(|(address, _)| address);
        found.collect::<BTreeSet<_>>().into_iter().collect()
    }

    /// Gives each named router a label of its own, whatever the order in which the routers answered.
    fn labels(&self) -> BTreeSet<(Ipv4Addr, String)> {
        let mut owners = BTreeMap::<String, BTreeSet<Ipv4Addr>>::new();
        for router in &self.routers {
            if let Some(name) = router.given_name() {
                owners.entry(label_of(name)).or_default().insert(router.address);
            }
        }
        let mut taken: BTreeSet<_> = owners.keys().cloned().collect();
        let mut labels = BTreeSet::new();
        for (label, addresses) in &owners {
            // Resolvers read a number as an address. An empty label is caught here too.
            let is_number = label.bytes().all(|byte| byte.is_ascii_digit());
            let is_usable = addresses.len() == 1 && !is_number && !RESERVED.contains(&label.as_str());
            for &address in addresses {
                labels
                    .insert((address, if is_usable { label.clone() } else { with_suffix(label, address, &mut taken) }));
            }
        }
        labels
    }
}

/// Keeps the runs of ASCII letters and digits in `name`, and joins them with hyphens.
fn label_of(name: &str) -> String {
    let words: Vec<_> = name.split(|c: char| !c.is_ascii_alphanumeric()).filter(|word| !word.is_empty()).collect();
    shortened(&words.join("-").to_ascii_lowercase(), MAX_LABEL).to_owned()
}

/// Appends the address to `label`, and also a number if another router has the result as its name.
fn with_suffix(label: &str, address: Ipv4Addr, taken: &mut BTreeSet<String>) -> String {
    let stem = if label.is_empty() { "router" } else { label };
    let address = address.to_string().replace('.', "-");
    let (mut suffix, mut number) = (address.clone(), 1);
    loop {
        let candidate = format!("{}-{suffix}", shortened(stem, MAX_LABEL - 1 - suffix.len()));
        if taken.insert(candidate.clone()) {
            return candidate;
        }
        number += 1;
        suffix = format!("{address}-{number}");
    }
}

/// A label is ASCII, so it can be cut anywhere.
fn shortened(label: &str, length: usize) -> &str {
    label[..label.len().min(length)].trim_end_matches('-')
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::*;

    fn named(names: &[&str]) -> Survey {
        survey((1..).zip(names).map(|(host, name)| router(host, name)).collect(), vec![])
    }

    fn labels(survey: &Survey) -> Vec<String> {
        survey.hosts().lines().map(|line| line.split_once(' ').unwrap().1.to_owned()).collect()
    }

    #[test]
    fn lists_the_routers_that_have_names() {
        assert_eq!(village().hosts(), "10.0.0.1 hall\n10.0.0.2 mill-roof");
    }

    #[test]
    fn a_hostile_name_becomes_one_label() {
        let labels = labels(&hostile());
        assert_eq!(labels.len(), HOSTILE.len());
        assert_eq!(labels[4], "two-10-6-6-6-bank-lines");
        assert!(labels.concat().bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-'));
    }

    #[test]
    fn unusable_names_are_not_handed_out() {
        let expected = ["localhost-10-0-0-1", "wpad-10-0-0-2", "42-10-0-0-3", "router-10-0-0-4"];
        assert_eq!(labels(&named(&["LocalHost.", "wpad", "42", "屋根"])), expected);
    }

    #[test]
    fn equal_names_are_told_apart_without_taking_a_third_name() {
        let expected = ["roof-10-0-0-1-2", "roof-10-0-0-2", "roof-10-0-0-1"];
        assert_eq!(labels(&named(&["roof", "Roof!", "roof-10-0-0-1"])), expected);
    }

    #[test]
    fn long_names_are_cut_and_stay_distinct() {
        let (long, hyphen_at_the_cut) = ("a".repeat(70), "b".repeat(62) + " c");
        let expected = ["a".repeat(54) + "-10-0-0-1", "a".repeat(54) + "-10-0-0-2", "b".repeat(62)];
        assert_eq!(labels(&named(&[&long, &format!("{long}z"), &hyphen_at_the_cut])), expected);
    }

    #[test]
    fn routers_that_share_an_address_keep_their_names() {
        let survey = survey(vec![router(1, "a"), router(1, "b"), router(1, "a")], vec![]);
        assert_eq!(survey.hosts(), "10.0.0.1 a\n10.0.0.1 b");
    }

    #[test]
    fn finds_routers_by_name_or_label() {
        let survey = named(&["Église Nord", "roof", "ROOF"]);
        assert_eq!(survey.address_of("église nord"), [address(1)]);
        assert_eq!(survey.address_of("Roof"), [address(2), address(3)]);
        assert_eq!(survey.address_of("Roof-10-0-0-3"), [address(3)]);
        assert!(survey.address_of("cellar").is_empty());
    }
}
