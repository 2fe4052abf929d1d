use std::process::ExitCode;

use xdpmesh::cli::{Command, CommandLine};
use xdpmesh::{config, manual, monitor, status, terminal};

fn main() -> ExitCode {
    terminal::main_with("xdpmesh", config::expand(std::env::args_os().collect()), |line: CommandLine| {
        match line.cli.command {
            Command::Run(args) => xdpmesh::run_with(&args, &line.extras)?,
            Command::Show(args) => terminal::print(&status::show(&args)?)?,
            Command::Monitor(args) => monitor::monitor(&args)?,
            Command::Down(args) => xdpmesh::down(&args)?,
            Command::CheckConfig { file } => terminal::print(&config::check(&file)?)?,
            Command::Completions { shell } => terminal::print(&manual::completions(shell)?)?,
            Command::Man => terminal::print(&manual::man_page()?)?,
        }
        Ok(ExitCode::SUCCESS)
    })
}
