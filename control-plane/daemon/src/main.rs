use std::process::ExitCode;

use xdpmesh::cli::{Command, Invocation};
use xdpmesh::{config, manual, monitor, status, terminal};

fn main() -> ExitCode {
    terminal::main_with("xdpmesh", config::expand(std::env::args_os().collect()), |invocation: Invocation| {
        let line = match invocation {
            Invocation::Known(line) => line,
            Invocation::ShowGroups(args) => {
                return terminal::print(&status::show_groups(&args)?).map(|()| ExitCode::SUCCESS);
            }
            _ => anyhow::bail!("this program is older than its library"),
        };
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
