//! Large meshes in the simulator.

use xdpmesh_lab::sim::Report;

use crate::support::json;

#[test]
fn two_hundred_routers_that_start_together_reach_one_gateway() {
    let reboots = (1..=200).map(|node| format!("0 reboot {node}\n"));
    let script = String::from_iter(reboots.chain((2..=200).map(|node| format!("0.1 send {node} 1 10\n"))));
    let line = "sim --topology grid:20x10 --no-overhearing --duration 12 --script /dev/stdin";
    let report: Report = serde_json::from_slice(&json(line, &script, 0)).unwrap();
    assert!(report.counters["discoveries"] >= 199 && report.counters["forwarded_xdp"] > 100_000);
    assert!(report.packets_received * 100 >= 99 * 199 * 40, "{}", report.table());
}
