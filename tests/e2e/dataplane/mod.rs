//! The compiled BPF programs, run by the kernel on single frames.

mod agreement;
mod edge_steps;
mod group_steps;
mod learning;
mod rig;
mod state;
mod tables;
mod twin;
mod verdicts;
mod windows;
