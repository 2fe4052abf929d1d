//! Which groups cross the mesh, and how.

use std::net::IpAddr;

use ipnet::IpNet;

#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Settings {
    /// The groups that cross the mesh, or `None` for all that are wider than a link.
    pub groups: Option<Vec<IpNet>>,
    /// A group with more member routers than this is flooded.
    pub max_unicasts: usize,
    /// The rate limits in bit/s, of each group and of all together.
    pub group_rate: Option<u64>,
    pub total_rate: Option<u64>,
    /// Whether the router relays every flood, and neither sends hellos nor repairs losses. This is for comparisons.
    pub floods_plainly: bool,
}

impl Settings {
    pub const MAX_UNICASTS: usize = 4;
    pub const GROUP_RATE: u64 = 2_000_000;
    pub const TOTAL_RATE: u64 = 4_000_000;

    /// Returns false for a router that only relays the groups of others.
    pub fn has_groups(&self) -> bool {
        self.groups.as_ref().is_none_or(|ranges| !ranges.is_empty())
    }

    /// A link-local group crosses only if a range lists it that has nothing but link-local groups.
    pub fn crosses(&self, group: IpAddr) -> bool {
        let lists =
            |range: &IpNet| range.contains(&group) && (!is_link_local(group) || is_link_local(range.broadcast()));
        let is_interface_local = matches!(group, IpAddr::V6(addr) if addr.octets()[1] & 0xf < 2);
        let is_listed = |ranges: &Vec<IpNet>| ranges.iter().any(lists);
        group.is_multicast() && !is_interface_local && self.groups.as_ref().map_or(!is_link_local(group), is_listed)
    }
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            groups: None,
            max_unicasts: Self::MAX_UNICASTS,
            group_rate: Some(Self::GROUP_RATE),
            total_rate: Some(Self::TOTAL_RATE),
            floods_plainly: false,
        }
    }
}

fn is_link_local(group: IpAddr) -> bool {
    match group {
        IpAddr::V4(addr) => addr.octets()[..3] == [224, 0, 0],
        // Every Linux router joins the site's group of all routers, although nothing sends to it.
        IpAddr::V6(addr) => addr.octets()[1] & 0xf == 2 || addr.segments() == [0xff05, 0, 0, 0, 0, 0, 0, 2],
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn crossing(ranges: Option<&str>) -> String {
        let groups = ranges.map(|text| text.split_whitespace().map(|word| word.parse().unwrap()).collect());
        let settings = Settings { groups, ..Settings::default() };
        let all = [
            "10.0.0.1",
            "224.0.0.251",
            "224.0.1.1",
            "239.2.3.1",
            "ff01::5",
            "ff02::fb",
            "ff05::2",
            "ff05::3",
            "ff12::7",
        ];
        Vec::from_iter(all.into_iter().filter(|group| settings.crosses(group.parse().unwrap()))).join(" ")
    }

    #[test]
    fn link_local_groups_cross_only_if_they_are_named() {
        assert_eq!(crossing(None), "224.0.1.1 239.2.3.1 ff05::3");
        assert_eq!(crossing(Some("224.0.0.0/4 ff00::/8")), crossing(None));
        assert_eq!(crossing(Some("224.0.0.251/32 ff02::/16 239.0.0.0/8 ff01::/16")), "224.0.0.251 239.2.3.1 ff02::fb");
        assert_eq!(crossing(Some("")), "");
    }
}
