//! The survey as JSON. A reader gives missing fields their defaults and ignores unknown ones.

use std::net::Ipv4Addr;

use serde::{Deserialize, Serialize};

/// The version of the JSON. A new field does not change it.
pub const FORMAT_VERSION: u32 = 1;

/// The routers and links of a mesh.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Survey {
    pub format_version: u32,
    /// The router that asked.
    pub origin: Ipv4Addr,
    /// The routing protocol, such as `dos`.
    pub protocol: String,
    pub duration_s: f64,
    pub routers: Vec<Router>,
    pub links: Vec<Link>,
}

/// One router. By a user's mistake, two routers may have the same address or the same name.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Router {
    pub address: Ipv4Addr,
    /// A router that is dead or of an older release does not answer. Only its address and prefixes can be known.
    pub answered: bool,
    pub name: Option<String>,
    pub version: Option<String>,
    pub prefixes: Vec<String>,
    pub warnings: Vec<String>,
}

/// The link between two interfaces. A pair of routers may have several.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Link {
    pub source: Ipv4Addr,
    pub target: Ipv4Addr,
    /// From the source to the target.
    pub forward: Direction,
    pub backward: Direction,
}

/// What is known of one direction of a link.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Direction {
    /// The sender's interface.
    pub interface: Option<String>,
    /// The share of frames that are lost, from 0 to 1.
    pub loss: Option<f64>,
    pub rate_bps: Option<u64>,
    pub signal_dbm: Option<i8>,
    /// The airtime of a delivered packet of 1,500 bytes.
    pub cost_us: Option<f64>,
}

impl Default for Survey {
    fn default() -> Self {
        Self {
            format_version: FORMAT_VERSION,
            origin: Ipv4Addr::UNSPECIFIED,
            protocol: String::new(),
            duration_s: 0.0,
            routers: Vec::new(),
            links: Vec::new(),
        }
    }
}

impl Default for Router {
    fn default() -> Self {
        Self {
            address: Ipv4Addr::UNSPECIFIED,
            answered: false,
            name: None,
            version: None,
            prefixes: Vec::new(),
            warnings: Vec::new(),
        }
    }
}

impl Default for Link {
    fn default() -> Self {
        Self {
            source: Ipv4Addr::UNSPECIFIED,
            target: Ipv4Addr::UNSPECIFIED,
            forward: Direction::default(),
            backward: Direction::default(),
        }
    }
}

impl Router {
    /// Returns whether the router announces a default route.
    pub fn is_gateway(&self) -> bool {
        self.prefixes.iter().any(|prefix| prefix == "0.0.0.0/0" || prefix == "::/0")
    }

    /// Returns the name, unless it is blank.
    pub(crate) fn given_name(&self) -> Option<&str> {
        self.name.as_deref().filter(|name| !name.trim().is_empty())
    }
}

impl Link {
    /// Returns the cost of the worse direction, since most traffic needs both.
    pub(crate) fn cost_us(&self) -> Option<f64> {
        let costs = [self.forward.cost_us, self.backward.cost_us];
        costs.into_iter().flatten().filter(|cost| cost.is_finite()).reduce(f64::max)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::{hostile, village};

    #[test]
    fn a_survey_survives_json() {
        for survey in [village(), hostile()] {
            assert_eq!(serde_json::from_str::<Survey>(&serde_json::to_string(&survey).unwrap()).unwrap(), survey);
        }
    }

    #[test]
    fn fields_may_be_missing_or_unknown() {
        let survey: Survey = serde_json::from_str(r#"{"routers": [{"address": "10.0.0.1", "height_m": 9}]}"#).unwrap();
        assert_eq!(survey.routers, [Router { address: Ipv4Addr::new(10, 0, 0, 1), ..Router::default() }]);
    }

    #[test]
    fn only_a_default_route_makes_a_gateway() {
        let is_gateway = |prefix: &str| Router { prefixes: vec![prefix.into()], ..Router::default() }.is_gateway();
        assert_eq!(["0.0.0.0/0", "::/0", "10.0.0.0/8"].map(is_gateway), [true, true, false]);
    }
}
