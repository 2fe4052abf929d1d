//! The recipes of docs/lab/generators.md, as they stand there.

use std::process::Command;

use anyhow::Result;
use xdpmesh_lab::{output_of, router_binary};

const PAGE: &str = include_str!("../../docs/lab/generators.md");

fn blocks(language: &str) -> impl Iterator<Item = &'static str> {
    PAGE.split("```").skip(1).step_by(2).filter_map(move |block| block.strip_prefix(language)?.strip_prefix('\n'))
}

/// Runs the recipes in namespaces of their own, so that their names, files and processes end with them. Returns what
/// each printed.
fn run_recipes() -> Result<Vec<String>> {
    let recipes = blocks("sh").collect::<Vec<_>>().join("echo ====\n");
    let folder = router_binary()?.with_file_name("");
    let script = format!("PATH=$0:$PATH:/usr/sbin; mount -t tmpfs none /run; mkdir /run/here; cd /run/here\n{recipes}");
    let mut shell = Command::new("timeout");
    shell.args("--signal KILL 90 unshare --mount --net --pid --kill-child --mount-proc bash -e -c".split(' '));
    Ok(output_of(shell.arg(script).arg(folder), "")?.split("====\n").map(String::from).collect())
}

#[track_caller]
fn counter(printed: &str, name: &str) -> u64 {
    printed.lines().find_map(|line| line.strip_prefix(name)?.trim().parse().ok()).expect(printed)
}

#[test]
fn the_generators_recipes_work_and_a_constant_id_is_named() -> Result<()> {
    let [iperf3, _, trafgen, tcpreplay, constant, end] = run_recipes()?.try_into().unwrap();
    assert!(iperf3.contains("receiver") && counter(&iperf3, "forwarded_xdp") > 100, "{iperf3}");
    let relayed = |printed| [counter(printed, "forwarded_xdp"), counter(printed, "drop_duplicate")];
    assert_eq!((relayed(&trafgen), relayed(&tcpreplay)), ([100_000, 0], [100_000 + 50 * 1024, 0]));

    let dropped = counter(&constant, "drop_duplicate");
    assert!(dropped > 900 && counter(&constant, "constant_ids") > 900, "{constant}");
    assert!(constant.contains(blocks("text").next().unwrap().trim()), "{constant}");
    // The relay's kernel may add some IPv6 of its own.
    let received = end.lines().skip_while(|line| !line.contains("RX:")).nth(1).unwrap().split_whitespace().nth(1);
    let extra = received.unwrap().parse::<u64>()?.checked_sub(100_000 + 50 * 1024 + 1000 - dropped);
    assert!(extra.is_some_and(|extra| extra < 20), "{end}");
    Ok(())
}
