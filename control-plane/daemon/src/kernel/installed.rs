//! What a router has changed on the machine. It is kept in the mesh device's alias, which
//! lasts just as long as those changes do, so that they can be undone with no daemon and no state.

use std::collections::BTreeMap;
use std::fmt;

use xdpmesh_common::control::BootId;

use crate::kernel::netlink::Interface;

const PREFIX: &str = "xdpmesh 1 ";

/// The changes that the router has made to an interface, besides attaching the programs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Changes {
    pub clsact_added: bool,
    pub offload_disabled: bool,
    pub vlan_offload_disabled: bool,
    /// A LAN has only the TC program.
    pub is_lan: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Installed {
    /// The fingerprint of the router's state directory.
    pub owner: u64,
    pub boot_id: BootId,
    /// The changes to each interface, by the kernel's ifindex.
    pub interfaces: BTreeMap<u32, Changes>,
}

impl Interface {
    pub fn is_mesh_device(&self) -> bool {
        Installed::parse(&self.alias).is_some()
    }
}

impl Installed {
    /// Returns whether any mesh device among `present` records programs installed on `interface`.
    pub fn covers<'a>(interface: &Interface, present: impl IntoIterator<Item = &'a Interface>) -> bool {
        present
            .into_iter()
            .filter_map(|device| Self::parse(&device.alias))
            .any(|installed| installed.interfaces.contains_key(&interface.iface.ifindex))
    }

    /// Returns `None` if `alias` is not a mesh device's. Words and letters that a later release adds are skipped.
    pub fn parse(alias: &str) -> Option<Self> {
        let mut words = alias.strip_prefix(PREFIX)?.split(' ');
        let owner = u64::from_str_radix(words.next()?, 16).ok()?;
        let boot_id = BootId(u32::from_str_radix(words.next()?, 16).ok()?);
        let interfaces = words.filter_map(|word| {
            let (ifindex, letters) = word.split_once(':')?;
            Some((
                ifindex.parse().ok()?,
                Changes {
                    clsact_added: letters.contains('c'),
                    offload_disabled: letters.contains('o'),
                    vlan_offload_disabled: letters.contains('v'),
                    is_lan: letters.contains('l'),
                },
            ))
        });
        Some(Self { owner, boot_id, interfaces: interfaces.collect() })
    }
}

impl fmt::Display for Installed {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{PREFIX}{:016x} {:08x}", self.owner, self.boot_id.0)?;
        self.interfaces.iter().try_for_each(|(ifindex, changes)| {
            let letter = |is_set: bool, letter: &'static str| if is_set { letter } else { "" };
            write!(out, " {ifindex}:{}{}", letter(changes.clsact_added, "c"), letter(changes.offload_disabled, "o"))?;
            write!(out, "{}{}", letter(changes.vlan_offload_disabled, "v"), letter(changes.is_lan, "l"))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_version_1_alias_opens() {
        let alias = "xdpmesh 1 00000000000000ab 0000cdef 3: 17:co";
        let both = Changes { clsact_added: true, offload_disabled: true, ..Changes::default() };
        let installed = Installed {
            owner: 0xab,
            boot_id: BootId(0xcdef),
            interfaces: [(3, Changes::default()), (17, both)].into(),
        };
        assert_eq!(installed.to_string(), alias);
        assert_eq!(Installed::parse(&format!("{alias}z later")), Some(installed));
        assert_eq!(Installed::parse("uplink to the roof"), None);
    }

    proptest::proptest! {
        #![proptest_config(crate::testing::seeded())]

        #[test]
        fn any_alias_that_opens_survives_being_written(tail in "[0-9a-f]{1,17} [0-9a-f]{1,9}( [0-9]{0,11}:?[covlz]{0,4}){0,4}.?") {
            let installed = Installed::parse(&format!("{PREFIX}{tail}"));
            proptest::prop_assert_eq!(installed.as_ref().and_then(|installed| Installed::parse(&installed.to_string())), installed);
        }
    }
}
