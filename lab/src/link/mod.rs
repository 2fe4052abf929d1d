//! Links that lose frames, take time and have a bit rate. The live mesh and the simulators share these terms.

pub mod delay_line;
mod live;
mod phy;
mod rate;
mod schedule;
mod settings;
mod tap;
mod transmitter;

pub(crate) use self::live::LiveLinks;
pub(crate) use self::phy::{MAX_TRIES, Phy};
pub use self::rate::Rate;
pub use self::settings::LinkSettings;
pub(crate) use self::transmitter::Transmitter;
