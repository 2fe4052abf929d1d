//! The programs for next hops that the daemon writes.

#![no_std]
#![no_main]

#[path = "../dataplane/mod.rs"]
mod dataplane;

dataplane::programs!(Routed, xdpmesh_relay, xdpmesh_in, xdpmesh_out);
