//! The compiled BPF programs, run by the kernel on single frames.

mod rig;
mod state;
mod verdicts;
