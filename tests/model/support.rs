use std::io::Write;
use std::process::{Child, Command, Output, Stdio};
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};
use xdpmesh_lab::{interrupt, router_binary};

/// Starts `xdpmesh-lab` in the folder of the sample files.
fn start(line: &str) -> Child {
    let mut command = Command::new(router_binary().unwrap().with_file_name("xdpmesh-lab"));
    command.args(line.split_whitespace()).current_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/model/data"));
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap()
}

/// Runs `xdpmesh-lab` with `input` as /dev/stdin.
pub fn lab(line: &str, input: &str) -> Output {
    let mut child = start(line);
    child.stdin.take().unwrap().write_all(input.as_bytes()).unwrap();
    child.wait_with_output().unwrap()
}

/// Runs `xdpmesh-lab`, and sends it Ctrl-C once it has started its threads.
pub fn lab_interrupted(line: &str) -> Output {
    let child = start(line);
    let has_threads = || Ok(std::fs::read_dir(format!("/proc/{}/task", child.id()))?.count() > 1);
    let started = interrupt::wait_for("its threads", Duration::from_secs(120), has_threads);
    kill_process(Pid::from_child(&child), Signal::INT).unwrap();
    let output = child.wait_with_output().unwrap();
    started.unwrap();
    output
}

/// The JSON of a run that ends with `code`.
#[track_caller]
pub fn json(line: &str, input: &str, code: i32) -> Vec<u8> {
    let output = lab(&format!("{line} --json"), input);
    let [results, errors] = [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
    assert_eq!(output.status.code(), Some(code), "{line}: {errors}{results}");
    output.stdout
}

#[track_caller]
pub fn assert_refused(line: &str, input: &str, expected: &str) {
    let output = lab(line, input);
    let error = String::from_utf8_lossy(&output.stderr);
    assert!(matches!(output.status.code(), Some(1 | 2)) && output.stdout.is_empty(), "{line}: {error}");
    assert!(error.lines().count() == 1 && error.contains(expected), "{line}: {error}");
}

pub fn keys(object: &serde_json::Value) -> String {
    object.as_object().unwrap().keys().map(String::as_str).collect::<Vec<_>>().join(" ")
}
