//! Which prefixes a router announces, and which it takes from others.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use xdpmesh_common::MeshAddr;
use xdpmesh_common::edge::MAX_ANNOUNCED;

use super::wire::priority_prefix;

/// The ranges that are never routed: unspecified, loopback, link-local, and multicast with all above it.
const NEVER_ROUTED: [IpNet; 7] = [
    IpNet::new_assert(IpAddr::V4(Ipv4Addr::UNSPECIFIED), 8),
    IpNet::new_assert(IpAddr::V4(Ipv4Addr::LOCALHOST), 8),
    IpNet::new_assert(IpAddr::V4(Ipv4Addr::new(169, 254, 0, 0)), 16),
    IpNet::new_assert(IpAddr::V4(Ipv4Addr::new(224, 0, 0, 0)), 3),
    IpNet::new_assert(IpAddr::V6(Ipv6Addr::UNSPECIFIED), 127),
    IpNet::new_assert(IpAddr::V6(Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, 0)), 9),
    IpNet::new_assert(IpAddr::V6(Ipv6Addr::new(0xff00, 0, 0, 0, 0, 0, 0, 0)), 8),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum PolicyError {
    #[error("{0} cannot be announced: it lies in the mesh's own prefix, whose addresses are nodes")]
    InMesh(IpNet),
    #[error("{0} cannot be announced: loopback, link-local, multicast and reserved addresses are not routed")]
    NeverRouted(IpNet),
    #[error("a router announces at most {MAX_ANNOUNCED} prefixes")]
    TooMany,
    #[error("a router with a priority announces at most {} prefixes", MAX_ANNOUNCED - 1)]
    TooManyWithPriority,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Policy {
    mesh: IpNet,
    /// The prefixes that were given, and those of the LANs.
    own: BTreeSet<IpNet>,
    given: BTreeSet<IpNet>,
    accepted: Option<Vec<IpNet>>,
    priority: u16,
}

impl Policy {
    /// If `accepted` is given, only prefixes within its ranges are accepted from other nodes.
    ///
    /// # Errors
    /// Fails if `own` cannot be announced.
    pub fn new(mesh: MeshAddr, own: &[IpNet], accepted: Option<Vec<IpNet>>) -> Result<Self, PolicyError> {
        let mesh = IpNet::new_assert(Ipv4Addr::from(mesh.node).into(), mesh.prefix_len());
        let own: BTreeSet<IpNet> = own.iter().map(IpNet::trunc).collect();
        let policy = Self { mesh, given: own.clone(), own, accepted, priority: 0 };
        policy.own.iter().try_for_each(|prefix| policy.check(prefix))?;
        if policy.own.len() > MAX_ANNOUNCED { Err(PolicyError::TooMany) } else { Ok(policy) }
    }

    /// Makes other routers prefer this one to those with a lower `priority`, for the prefixes that both announce.
    ///
    /// # Errors
    /// Fails if the announcement has no room for the priority.
    pub fn with_priority(self, priority: u16) -> Result<Self, PolicyError> {
        let has_room = priority == 0 || self.own.len() < MAX_ANNOUNCED;
        if has_room { Ok(Self { priority, ..self }) } else { Err(PolicyError::TooManyWithPriority) }
    }

    /// Replaces the prefixes of the LANs, and returns those that cannot be announced.
    pub fn set_lan_prefixes(&mut self, prefixes: &BTreeSet<IpNet>) -> Vec<(IpNet, PolicyError)> {
        let (room, full) = match self.priority {
            0 => (MAX_ANNOUNCED, PolicyError::TooMany),
            _ => (MAX_ANNOUNCED - 1, PolicyError::TooManyWithPriority),
        };
        let mut refused = Vec::new();
        self.own = self.given.clone();
        for &prefix in prefixes.difference(&self.given) {
            match self.check(&prefix).and(if self.own.len() < room { Ok(()) } else { Err(full) }) {
                Ok(()) => _ = self.own.insert(prefix),
                Err(error) => refused.push((prefix, error)),
            }
        }
        refused
    }

    fn check(&self, prefix: &IpNet) -> Result<(), PolicyError> {
        if self.mesh.contains(prefix) {
            Err(PolicyError::InMesh(*prefix))
        } else if NEVER_ROUTED.iter().any(|range| range.contains(prefix)) {
            Err(PolicyError::NeverRouted(*prefix))
        } else {
            Ok(())
        }
    }

    pub fn priority(&self) -> u16 {
        self.priority
    }

    pub fn own(&self) -> &BTreeSet<IpNet> {
        &self.own
    }

    /// Returns the prefixes to announce. With no uplink, a gateway withdraws its default routes, or all its given
    /// prefixes if it has no default route.
    pub(super) fn announced(&self, has_uplink: bool) -> BTreeSet<IpNet> {
        let stays = |prefix: &&IpNet| {
            has_uplink || !self.given.contains(prefix) || !is_default(prefix) && self.given.iter().any(is_default)
        };
        let mut announced: BTreeSet<IpNet> = self.own.iter().filter(stays).copied().collect();
        if self.priority != 0 && !announced.is_empty() {
            announced.insert(priority_prefix(self.priority));
        }
        announced
    }

    /// Returns whether to accept another node's offer of `prefix`. Of its own prefixes, a router accepts only a default
    /// route, while it has no uplink.
    pub(super) fn takes(&self, prefix: &IpNet, has_uplink: bool) -> bool {
        let is_accepted = self.accepted.as_ref().is_none_or(|ranges| ranges.iter().any(|range| range.contains(prefix)));
        let is_needed = !self.own.contains(prefix) || !has_uplink && is_default(prefix);
        is_accepted && is_needed && self.check(prefix).is_ok()
    }
}

pub(super) fn is_default(prefix: &IpNet) -> bool {
    prefix.prefix_len() == 0
}

#[cfg(test)]
mod tests {
    use super::*;

    fn prefixes(text: &str) -> Vec<IpNet> {
        text.split_whitespace().map(|word| word.parse().unwrap()).collect()
    }

    fn policy(own: &str, accepted: Option<&str>) -> Result<Policy, PolicyError> {
        Policy::new("10.42.0.1/16".parse().unwrap(), &prefixes(own), accepted.map(prefixes))
    }

    #[test]
    fn what_cannot_be_announced_is_not_taken_either() {
        for text in
            ["10.42.3.0/24", "10.42.0.0/16", "127.0.0.0/8", "169.254.1.0/24", "239.0.0.0/8", "fe80::/64", "::1/128"]
        {
            assert!(
                policy(text, None).is_err() && !policy("", None).unwrap().takes(&prefixes(text)[0], true),
                "{text}"
            );
        }
        assert!(policy("0.0.0.0/0 ::/0 10.0.0.0/8 fd00::/8 0.0.0.0/1", None).is_ok());
        let many: Vec<_> = (0..=MAX_ANNOUNCED).map(|lan| format!("192.168.{lan}.0/24")).collect();
        assert_eq!(policy(&many.join(" "), None), Err(PolicyError::TooMany));
        assert_eq!(policy(&many[1..].join(" "), None).unwrap().with_priority(1), Err(PolicyError::TooManyWithPriority));
    }

    #[test]
    fn only_accepted_prefixes_of_others_are_taken() {
        let policy = policy("192.168.1.0/24", Some("192.168.0.0/16")).unwrap();
        let offered = prefixes("192.168.1.0/24 192.168.2.0/24 192.168.0.0/16 0.0.0.0/0 ::/0");
        assert_eq!(
            offered.iter().map(|it| policy.takes(it, false)).collect::<Vec<_>>(),
            [false, true, true, false, false]
        );
    }

    #[test]
    fn a_lans_prefixes_come_and_go_and_need_no_uplink() {
        let mut policy = policy("172.16.0.0/12", None).unwrap();
        let many: Vec<_> = (0..MAX_ANNOUNCED).map(|lan| format!("192.168.{lan}.0/24")).collect();
        let refused = policy.set_lan_prefixes(&prefixes(&(many.join(" ") + " 10.42.1.0/24")).into_iter().collect());
        let [inside, last] = prefixes("10.42.1.0/24 192.168.15.0/24")[..] else { unreachable!() };
        assert_eq!(refused, [(inside, PolicyError::InMesh(inside)), (last, PolicyError::TooMany)]);
        assert_eq!(policy.set_lan_prefixes(&[last].into()), []);
        assert_eq!((policy.own().len(), policy.announced(false)), (2, [last].into()));
    }

    #[test]
    fn a_gateway_with_no_uplink_keeps_its_lan() {
        let without_uplink = |own| Vec::from_iter(policy(own, None).unwrap().announced(false));
        assert_eq!(without_uplink("0.0.0.0/0 ::/0 192.168.1.0/24"), prefixes("192.168.1.0/24"));
        assert_eq!(without_uplink("172.16.0.0/12"), []);
    }
}
