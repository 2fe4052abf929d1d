//! Links that work one way, or pass broadcasts and lose unicasts.

use xdpmesh_routing::{Concern, Stat};

use crate::net::{ALL, Net, Path, SOUND, Setup, grid, line, ms};

const DEAF: Path = Path { loss: 1.0, ..SOUND };

const fn losing(unicast_loss: f64) -> Path {
    Path { unicast_loss, ..SOUND }
}

/// Unidirectional and lossy links, each as its two directions.
const FAULTS: [[Path; 2]; 9] = [
    [DEAF, SOUND],
    [SOUND, DEAF],
    [losing(1.0), losing(1.0)],
    [losing(1.0), SOUND],
    [SOUND, losing(1.0)],
    [losing(0.5), losing(0.5)],
    [losing(0.8), SOUND],
    [losing(0.3), SOUND],
    [losing(0.15), losing(0.15)],
];

fn impair(net: &mut Net, (a, b): (usize, usize), [there, back]: [Path; 2]) {
    net.paths.extend([((a, b), there), ((b, a), back)]);
}

#[test]
fn a_longer_path_is_taken_instead_wherever_the_bad_link_is() {
    for setup in ALL.map(|setup| setup()) {
        for ((shortcut, seed), (kind, paths)) in [((0, 6), 0), ((0, 3), 1), ((2, 5), 0), ((3, 6), 1)]
            .into_iter()
            .flat_map(|ends| FAULTS.into_iter().enumerate().map(move |fault| (ends, fault)))
        {
            let mut net = Net::ready(&line(7), setup, seed);
            net.overhearing = seed == 0;
            impair(&mut net, shortcut, paths);
            net.flow(0, 6, ms(5000));
            let loss = net.loss_of_flow(0, 6, ms(6000));
            assert!(loss < 0.02, "{setup:?}, seed {seed}, fault {kind} on {shortcut:?}: {loss}");
        }
    }
}

#[test]
fn a_grid_whose_diagonals_are_all_bad_is_crossed() {
    for setup in ALL {
        // ECMF finds bad links one search at a time, and meanwhile falls back on links that pass some packets.
        for kind in [0, 1, 2, 3, 5].into_iter().filter(|&kind| kind != 5 || !matches!(setup(), Setup::Ecmf { .. })) {
            let mut net = Net::ready(&grid(4), setup(), 1);
            (0..11).filter(|node| node % 4 < 3).for_each(|node| impair(&mut net, (node, node + 5), FAULTS[kind]));
            net.flow(0, 15, ms(8000));
            let loss = net.loss_of_flow(0, 15, ms(5000));
            assert!(loss < 0.02, "{:?}, fault {kind}: {loss}", setup());
        }
    }
}

#[test]
fn the_only_link_stays_in_use_however_lossy() {
    for setup in ALL {
        for (link, share) in [((0, 1), 0.2), ((1, 2), 0.3), ((2, 3), 0.3), ((1, 2), 0.5)] {
            let mut net = Net::ready(&line(4), setup(), 1);
            impair(&mut net, link, [losing(share); 2]);
            let loss = net.loss_of_flow(0, 3, ms(40_000));
            assert!(loss < share + 0.06, "{:?}, {link:?} loses {share}: {loss}", setup());
            assert!(net.nodes[link.0].concerns.contains(&Concern::LosesUnicasts));
        }
    }
}

#[test]
fn a_lossy_link_is_left_when_a_sound_path_appears_and_trusted_again_when_it_mends() {
    for setup in ALL {
        let mut net = Net::ready(&line(4), setup(), 1);
        impair(&mut net, (0, 3), [losing(0.3); 2]);
        net.cut(1, 2);
        assert!(net.loss_of_flow(0, 3, ms(5000)) < 0.5);
        net.join(1, 2, SOUND);
        net.flow(0, 3, ms(20_000));
        assert_eq!(net.loss_of_flow(0, 3, ms(2000)), 0.0, "{:?}", setup());

        net.join(0, 3, SOUND);
        net.cut(1, 2);
        net.flow(0, 3, ms(1000));
        assert_eq!(net.loss_of_flow(0, 3, ms(2000)), 0.0, "{:?}", setup());
        assert!(net.nodes[0].router.neighbors().all(|neighbor| !neighbor.is_distrusted), "{:?}", setup());
    }
}

#[test]
fn a_slow_link_is_not_taken_for_lossy() {
    for setup in ALL {
        let mut net = Net::ready(&line(3), setup(), 1);
        net.join(1, 2, Path { delay: ms(180), ..SOUND });
        net.flow(0, 2, ms(6000));
        assert!(net.loss_of_flow(0, 2, ms(3000)) < 0.05, "{:?}", setup());
        assert!(net.nodes.iter().flat_map(|node| node.router.neighbors()).all(|neighbor| !neighbor.is_distrusted));
    }
}

#[test]
fn a_mesh_with_bad_links_falls_silent_too() {
    for setup in ALL {
        for paths in FAULTS {
            let mut net = Net::ready(&line(4), setup(), 1);
            impair(&mut net, (0, 2), paths);
            net.flow(0, 3, ms(3000));
            let last_data = net.now;
            net.run(ms(90_000));
            assert!(net.air.last().unwrap().0 - last_data < ms(15_000));
            assert!(net.nodes.iter().all(|node| node.router.deadline().is_none()));
            assert_eq!(net.stat(3, Stat::LinksDistrusted), 0);
        }
    }
}
