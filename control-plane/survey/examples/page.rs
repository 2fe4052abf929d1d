//! Reads a survey's JSON on standard input, and prints its map as a web page.

use std::error::Error;
use std::io::{self, Write};

use xdpmesh_survey::Survey;

fn main() -> Result<(), Box<dyn Error>> {
    let survey: Survey = serde_json::from_reader(io::stdin().lock())?;
    Ok(writeln!(io::stdout(), "{}", survey.html())?)
}
