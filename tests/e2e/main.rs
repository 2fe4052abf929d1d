//! These need root and the release binaries: run them with `cargo xtask test -- [NAME]`.

mod applications;
mod dataplane;
mod interfaces;
mod lab;
mod lifecycle;
mod routing;
mod support;
