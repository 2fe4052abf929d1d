//! These need root and the release binaries: run them with `cargo xtask test -- [NAME]`.

mod applications;
mod bench;
mod capture;
mod dataplane;
mod ecmf;
mod false_drops;
mod generators;
mod hostile;
mod interfaces;
mod keys;
mod lab;
mod lifecycle;
mod limits;
mod loops;
mod lying;
mod monitor;
mod restarts;
mod returning;
mod routing;
mod salvage;
mod soak;
mod stranger;
mod support;
mod waiting;
