//! The simulator and the checker, as users run them. These need the release binaries, but no root.

mod check;
mod sim;
mod support;
