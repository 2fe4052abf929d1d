//! The programs for next hops that are learned from data.

#![no_std]
#![no_main]

#[path = "../dataplane/mod.rs"]
mod dataplane;

dataplane::programs!(Learning, xdpmesh_l_relay, xdpmesh_l_in, xdpmesh_l_out);
