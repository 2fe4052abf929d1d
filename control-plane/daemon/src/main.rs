use std::process::ExitCode;

use xdpmesh::cli::{Cli, Command};
use xdpmesh::{monitor, status, terminal};

fn main() -> ExitCode {
    terminal::main("xdpmesh", |cli: Cli| {
        match cli.command {
            Command::Run(args) => xdpmesh::run(&args)?,
            Command::Show(args) => terminal::print(&status::show(&args)?)?,
            Command::Monitor(args) => monitor::monitor(&args)?,
            Command::Down(args) => xdpmesh::down(&args)?,
        }
        Ok(ExitCode::SUCCESS)
    })
}
