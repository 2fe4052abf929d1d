use std::process::ExitCode;

use anyhow::Result;
use xdpmesh::cli::{Command, CommandLine, Invocation, LaterCommand};
use xdpmesh::terminal::print;
use xdpmesh::{config, manual, monitor, status, terminal};

fn main() -> ExitCode {
    terminal::main_with("xdpmesh", config::expand(std::env::args_os().collect()), |invocation: Invocation| {
        match invocation {
            Invocation::Known(line) => carry_out(line)?,
            Invocation::ShowGroups(args) => print(&status::show_groups(&args)?)?,
            Invocation::WatchNeighbors(args) => xdpmesh::watch_neighbors(&args)?,
            Invocation::Later(LaterCommand::Reload(args)) => print(&xdpmesh::reload(&args)?)?,
            Invocation::Later(LaterCommand::Survey(args)) => print(&xdpmesh::survey(&args)?)?,
            Invocation::Later(LaterCommand::Trace(args)) => print(&xdpmesh::trace(&args)?)?,
            _ => anyhow::bail!("this program is older than its library"),
        }
        Ok(ExitCode::SUCCESS)
    })
}

fn carry_out(line: CommandLine) -> Result<()> {
    match line.cli.command {
        Command::Run(args) => xdpmesh::run_with(&args, &line.extras),
        Command::Show(args) => print(&status::show(&args)?),
        Command::Monitor(args) => monitor::monitor(&args),
        Command::Down(args) => xdpmesh::down(&args),
        Command::CheckConfig { file } => print(&config::check(&file)?),
        Command::Completions { shell } => print(&manual::completions(shell)?),
        Command::Man => print(&manual::man_page()?),
    }
}
