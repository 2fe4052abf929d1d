//! Short stories about whole routers, on a virtual clock.

mod dir;
mod discovery;
mod ecmf;
mod faults;
mod forgetting;
mod links;
mod net;
mod paper;
mod salvage;
