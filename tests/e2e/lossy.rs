//! Links that work one way, or pass broadcasts and lose unicasts.

use std::thread::sleep;
use std::time::Duration;

use anyhow::{Result, bail};
use xdpmesh_lab::{Flow, Mesh};

use crate::support::{PROTOCOLS, loss_of, mesh_of, sampled, side_by_side, wait_for_log};

/// Asserts that a flow from 1 to 3 in a ring of six takes the long way, by 6, 5 and 4, for one of `tries` spans of 2 s.
/// `fault` makes the link between 2 and 3 unidirectional or lossy.
fn assert_avoided(sample: [&'static str; 3], tries: u32, fault: fn(&Mesh) -> Result<()>) -> Result<()> {
    side_by_side(sampled(&PROTOCOLS, &sample), |protocol| {
        let mesh = mesh_of(protocol, "ring:6")?;
        fault(&mesh)?;
        let mut settling = Flow::start(mesh.node(1)?, mesh.node(3)?, 200)?;
        sleep(Duration::from_secs(5));
        for _ in 0..tries {
            let (relayed, flow) =
                (mesh.node(5)?.counter("forwarded_xdp")?, Flow::start(mesh.node(1)?, mesh.node(3)?, 200)?);
            settling.finish()?;
            sleep(Duration::from_secs(2));
            let report = flow.finish()?;
            println!("{protocol}: {report:?}");
            if loss_of(report) < 0.02 && mesh.node(5)?.counter("forwarded_xdp")? - relayed >= report.received as u64 {
                return Ok(());
            }
            settling = Flow::start(mesh.node(1)?, mesh.node(3)?, 200)?;
        }
        bail!("the flow has not kept to the long way")
    })
}

#[test]
fn a_link_that_works_only_forwards_is_avoided() -> Result<()> {
    assert_avoided(["dos", "ecmf", "aodv"], 1, |mesh| mesh.cut_one_way(3, 2))
}

#[test]
fn a_link_that_works_only_backwards_is_avoided() -> Result<()> {
    assert_avoided(["dir", "mraodv", "dsr"], 1, |mesh| mesh.cut_one_way(2, 3))
}

#[test]
fn a_link_that_passes_only_broadcasts_is_avoided() -> Result<()> {
    assert_avoided(["dos", "aodv", "dsr"], 1, |mesh| mesh.lose_unicasts(2, 3, 100))
}

/// Chance decides when the flow meets this link: a refresh tries it if the first search has missed it. ECMF may also take
/// it as a last resort, for up to 78 s in all before its third look for a better path.
#[test]
fn a_link_that_loses_half_its_unicasts_is_avoided() -> Result<()> {
    assert_avoided(["dir", "ecmf", "mraodv"], 40, |mesh| mesh.lose_unicasts(2, 3, 50).and(mesh.lose_unicasts(3, 2, 50)))
}

#[test]
fn a_lossy_link_that_is_the_only_one_stays_in_use() -> Result<()> {
    side_by_side(sampled(&PROTOCOLS, &["dos", "ecmf", "aodv"]), |protocol| {
        let mesh = mesh_of(protocol, "line:3")?;
        mesh.lose_unicasts(2, 3, 25).and(mesh.lose_unicasts(3, 2, 25))?;
        let flow = Flow::start(mesh.node(1)?, mesh.node(3)?, 100)?;
        wait_for_log(mesh.node(2)?, "unicasts between here and there are lost")?;
        sleep(Duration::from_secs(9));
        let report = flow.finish()?;
        println!("{protocol}: {report:?}");
        // ECMF floods while it distrusts the link, and this link loses no broadcast.
        let least = if protocol == "ecmf" { 0.03 } else { 0.15 };
        assert!((least..0.5).contains(&loss_of(report)));
        assert!(mesh.node(2)?.counter("forwarded_xdp")? > report.received as u64);
        Ok(())
    })
}
