//! These need root and the release binaries: run them with `cargo xtask test -- [NAME]`.

mod applications;
mod bench;
mod capture;
mod dataplane;
mod ecmf;
mod false_drops;
mod generators;
mod interfaces;
mod lab;
mod lifecycle;
mod limits;
mod loops;
mod monitor;
mod routing;
mod salvage;
mod support;
mod waiting;
