//! The programs for source routes.

#![no_std]
#![no_main]

#[path = "../dataplane/mod.rs"]
mod dataplane;

dataplane::programs!(SourceRouted, xdpmesh_s_relay, xdpmesh_s_in, xdpmesh_s_out);
