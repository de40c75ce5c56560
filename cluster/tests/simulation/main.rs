//! A whole cluster on one thread, over a simulated network and simulated disks: delays, partitions, stalls, power losses,
//! full disks and proxies that die in mid-commit. The real tree runs on it, and its history must be strictly serializable.
//!
//! A seed fixes the faults and the work. `MINUET_SIMULATIONS=100` runs more seeds, from `MINUET_SIMULATION_SEED` on.

#[allow(dead_code, reason = "the black-box tests use the rest")]
#[path = "../../../tests/checker/mod.rs"]
mod checker;
#[allow(dead_code, reason = "the storage tests use the rest")]
#[path = "../../../storage/tests/storage/fixture.rs"]
mod fixture;
#[allow(dead_code, reason = "the storage tests use the rest")]
#[path = "../../../storage/tests/storage/simulator.rs"]
mod simulator;

mod lists;
mod relay;
mod world;

use std::time::Duration;

use checker::{Fate, check};
use fastrand::Rng;
use fixture::setting;
use world::{PROXIES, World};

const FAULT_KINDS: u8 = 8;

fn inject(world: &mut World, rng: &mut Rng, kind: u8) {
    let (replica, proxy) =
        (world.replicas[rng.usize(..world.replicas.len())].clone(), PROXIES[rng.usize(..PROXIES.len())]);
    let group: Vec<_> = world.replicas.iter().filter(|other| other[..2] == replica[..2]).cloned().collect();
    let time = Duration::from_millis(rng.u64(300..3000));
    println!("fault {kind} at {replica} or {proxy} for {time:?}");
    match kind {
        0 => world.without_power(&[replica], time),
        1 => world.without_power(&group, time / 4),
        // Its proxies can still reach it, so a leader that went on reading would be found out.
        2 => world.cut_off(&replica, &group, time),
        3 => world.cut_off(proxy, &group, time),
        4 => world.stalled(&replica, time),
        5 => world.with_full_disks(&[replica], time),
        6 => world.with_full_disks(&group, time),
        _ => world.cut_off("leader", &group, time),
    }
    for _ in 0..3 {
        world.restart(PROXIES[rng.usize(..PROXIES.len())]);
        world.run_for(Duration::from_millis(rng.u64(100..600)));
    }
}

fn simulate(seed: u64) {
    let (mut world, mut rng) = (World::new(seed), Rng::with_seed(seed));
    world.run_until("the cluster is founded", |lists| lists.count(Fate::Committed) > 20);
    world.lists.set_draining(seed % 2 == 1);
    let mut kinds: Vec<_> = (0..FAULT_KINDS).collect();
    rng.shuffle(&mut kinds);
    kinds.into_iter().for_each(|kind| inject(&mut world, &mut rng, kind));
    let committed = world.lists.count(Fate::Committed);
    world.run_until("service resumes", |lists| lists.count(Fate::Committed) > committed + 50);
    world.lists.finish();
    world.run_until("the last audit", |lists| lists.is_audited());

    let history = world.lists.history();
    println!(
        "seed {seed}: {:?} committed, aborted and unknown",
        [Fate::Committed, Fate::Aborted, Fate::Unknown].map(|fate| world.lists.count(fate))
    );
    if let Some((anomaly, culprits)) = check(&history).first_key_value() {
        panic!(
            "seed {seed}: {anomaly:?}: {:#?}",
            culprits.iter().map(|index| format!("{:?}", history[*index])).collect::<Vec<_>>()
        );
    }
}

#[test]
fn histories_stay_strictly_serializable_through_faults() {
    let first = setting("MINUET_SIMULATION_SEED").unwrap_or(1);
    (first..first + setting("MINUET_SIMULATIONS").unwrap_or(1)).for_each(simulate);
}
