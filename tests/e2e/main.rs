//! These need root and the release binaries: run them with `cargo xtask test -- [NAME]`.

mod applications;
mod capture;
mod damping;
mod dataplane;
mod ecmf;
mod interfaces;
mod lab;
mod lifecycle;
mod monitor;
mod routing;
mod support;
