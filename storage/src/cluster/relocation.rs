//! Adding and draining memnodes. The metadata leader moves one slot at a time, until the layout is even.
//!
//! A move is a minitransaction like any other: the giver compares that the slot is as it was read, the taker creates its
//! pages, and all change the layout. Pages keep their addresses, so no tree, snapshot or cache is touched.

use std::time::Duration;

use super::office::Office;
use crate::cluster_config::{ClusterConfig, Generation, Group, HOME, MemnodeId, Notice};
use crate::error::{Attempt, Error, Fault, Result};
use crate::limits::{MAX_MEMNODES, SLOTS_PER_TURN};
use crate::minitransaction::Write;
use crate::remote::Parts;
use crate::remote::call::Reform;
use crate::remote::protocol::{Answer, Handover, Part, Query};

pub(super) fn reform(office: &Office, reform: &Reform) -> Result<()> {
    let _amending = office.amending.lock();
    let (config, _) = office.remote.read_config()?;
    let (layout, refuse) = (&config.layout, |reason: String| Err(Error::Refused(reason)));
    match reform {
        Reform::Add(id, replicas) if layout.memnodes.get(id).is_some_and(|group| group.replicas == *replicas) => Ok(()),
        Reform::Add(id, _) if u16::from(*id) != layout.next_memnode => {
            refuse(format!("memnode {id} has been added already"))
        }
        Reform::Add(..) if layout.memnodes.len() >= MAX_MEMNODES => {
            refuse(format!("a cluster can have at most {MAX_MEMNODES} memnodes"))
        }
        Reform::Add(id, replicas) => office.store.service().proxy.run(|pass| add(office, *id, replicas, pass.ticket())),
        Reform::Drain(HOME) => refuse(format!("memnode {HOME} keeps the catalog, and cannot be drained")),
        Reform::Drain(id) | Reform::Readdress(id, _) if u16::from(*id) >= layout.next_memnode => {
            refuse(format!("there is no memnode {id}"))
        }
        Reform::Drain(id) => office.amend(|config| {
            config.layout.memnodes.entry(*id).and_modify(|group| group.is_draining = true);
        }),
        Reform::Readdress(id, replicas) => office.amend(|config| {
            config.layout.memnodes.entry(*id).and_modify(|group| group.replicas.clone_from(replicas));
        }),
    }?;
    office.remote.read_config().map(drop)
}

/// A part for each memnode of either layout, which installs the second.
fn change_layout(office: &Office, old: &ClusterConfig, mut new: ClusterConfig, at: Generation) -> Parts {
    new.layout.version += 1;
    let members: Vec<_> = old.layout.memnodes.keys().chain(new.layout.memnodes.keys()).copied().collect();
    let (sender, notice) = (office.remote.sender(&old.layout), Some(Notice::Extend(new.into(), at)));
    members.into_iter().map(|id| (id, Part { sender, notice: notice.clone(), ..Part::default() })).collect()
}

/// A branch that comes or goes meanwhile changes the generation.
fn add(office: &Office, id: MemnodeId, replicas: &[String], pass: Option<u64>) -> Attempt<()> {
    let (old, generation) = office.remote.read_config()?;
    let tips = office.remote.tips(None)?;
    let mut new = ClusterConfig::clone(&old);
    new.layout.memnodes.insert(id, Group { replicas: replicas.to_vec(), is_draining: false });
    new.layout.next_memnode += 1;
    office.remote.transport.learn(&new.layout);
    let mut parts = change_layout(office, &old, new, generation);
    parts.entry(id).or_default().writes =
        tips.iter().map(|&(branch, tip)| Write::SetTip { branch, tip: Some(tip) }).collect();
    parts.entry(HOME).or_default().tips = tips;
    office.remote.commit(parts, pass).map(drop)
}

/// Moves a few slots. Returns how long to rest, which leaves writers at least half of the time.
pub(super) fn settle(office: &Office) -> Result<Duration> {
    let began = std::time::Instant::now();
    for _ in 0..SLOTS_PER_TURN {
        if office.remote.config().layout.is_settled() {
            break;
        }
        let _amending = office.amending.lock();
        office.store.service().proxy.run_alone(|pass| step(office, pass.ticket()))?;
        office.remote.read_config()?;
    }
    Ok(began.elapsed())
}

fn step(office: &Office, pass: Option<u64>) -> Attempt<()> {
    let (old, generation) = office.remote.read_config()?;
    let mut new = ClusterConfig::clone(&old);
    let Some((slot, from, to)) = old.layout.next_move() else {
        new.layout.memnodes.retain(|_, group| !group.is_draining);
        return office.remote.commit(change_layout(office, &old, new, generation), pass).map(drop);
    };
    let (Answer::Slot(contents), unchanged_since) = office.remote.answer(|_| from, Query::Slot(slot))? else {
        return Err(Fault::Stale);
    };
    new.layout.assign(slot, to);
    let mut parts = change_layout(office, &old, new, generation);
    parts.entry(from).or_default().handover = Some(Handover::Give { slot, unchanged_since });
    parts.entry(to).or_default().handover = Some(Handover::Take(contents));
    office.remote.commit(parts, pass).map(drop)
}
