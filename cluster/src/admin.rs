//! What an operator does to a cluster. Each of these can be run again if it is cut short.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use futures::future::try_join_all;
use minuet_storage::cluster::{Call, Layout, MAX_MEMNODES, MemnodeId, Reform};
use minuet_storage::{Error, Result};
use tokio::time::{Instant, sleep};

use crate::client::{Client, random, report};
use crate::limits::{LEADER_PATIENCE, MAX_REPLICAS, RETRY_DELAY, UPKEEP_INTERVAL};
use crate::link::Link;
use crate::network::Network;
use crate::wire::{Identity, Report, Request, Response, Work};

/// Makes groups of blank nodes, each given as its replicas' addresses. [`minuet_storage::cluster::found`] comes next.
pub async fn form(network: &Network, memnodes: &[Vec<String>]) -> Result<(Arc<Client>, Layout)> {
    if !(1..=MAX_MEMNODES).contains(&memnodes.len()) {
        return Err(Error::Refused(format!("a cluster has from 1 to {MAX_MEMNODES} memnodes")));
    }
    let reports = inspect(network, memnodes).await?;
    if reports.iter().any(|report| report.is_open) {
        return Err(Error::Refused("the cluster has been founded already".into()));
    }
    let cluster = reports.first().map_or_else(random, |report| Ok(report.identity.cluster))?;
    try_join_all((0..).zip(memnodes).map(|(memnode, replicas)| form_group(network, cluster, memnode, replicas)))
        .await?;
    let (client, layout) = (Client::new(network.clone(), cluster, random()?), Layout::new(memnodes));
    client.learn(&layout);
    Ok((client, layout))
}

pub async fn is_founded(network: &Network, memnodes: &[Vec<String>]) -> Result<bool> {
    Ok(inspect(network, memnodes).await?.iter().any(|report| report.is_open))
}

/// The reports of those that have been enlisted. All must answer.
async fn inspect(network: &Network, memnodes: &[Vec<String>]) -> Result<Vec<Report>> {
    let addresses: BTreeSet<_> = memnodes.iter().flatten().collect();
    if memnodes.iter().any(|replicas| !(1..=MAX_REPLICAS).contains(&replicas.len())) {
        return Err(Error::Refused(format!("a memnode has from 1 to {MAX_REPLICAS} replicas")));
    } else if addresses.len() < memnodes.iter().map(Vec::len).sum() {
        return Err(Error::Refused("an address is given twice".into()));
    }
    let reports = try_join_all(addresses.into_iter().map(|address| report(network, address))).await?;
    Ok(reports.into_iter().flatten().map(|report| *report).collect())
}

async fn form_group(network: &Network, cluster: u64, memnode: MemnodeId, replicas: &[String]) -> Result<()> {
    let founders: BTreeMap<_, _> = (1..).zip(replicas.iter().cloned()).collect();
    for (replica, address) in founders.iter().rev() {
        let (identity, founders) =
            (Identity { cluster, memnode, replica: *replica }, (*replica == 1).then(|| founders.clone()));
        enlist(network, address, Request::Enlist { identity, founders }).await?;
    }
    Ok(())
}

async fn enlist(network: &Network, address: &str, request: Request) -> Result<()> {
    match Link::new(network, address).call(&request).await.map_err(|failure| Error::Unavailable(failure.to_string()))? {
        Response::Refused(reason) => Err(Error::Refused(format!("{address}: {reason}"))),
        _ => Ok(()),
    }
}

/// Makes a memnode of blank nodes. Pages then move to it by themselves.
pub async fn add_memnode(client: &Client, replicas: &[String]) -> Result<MemnodeId> {
    let layout = current_layout(client).await?;
    if let Some((memnode, _)) = layout.memnodes.iter().find(|(_, group)| group.replicas == replicas) {
        return Ok(*memnode);
    }
    let used_up = |_| Error::Refused("the cluster has used all its numbers for memnodes".into());
    let memnode = MemnodeId::try_from(layout.next_memnode).map_err(used_up)?;
    inspect(&client.network, &[replicas.to_vec()]).await?;
    form_group(&client.network, client.cluster, memnode, replicas).await?;
    reform(client, Reform::Add(memnode, replicas.into())).await.map(|()| memnode)
}

/// Its pages then move away by themselves, and it leaves.
pub async fn drain(client: &Client, memnode: MemnodeId) -> Result<()> {
    reform(client, Reform::Drain(memnode)).await
}

/// Returns once no pages are waiting to move.
pub async fn await_balance(client: &Client) -> Result<()> {
    while !current_layout(client).await?.is_settled() {
        sleep(UPKEEP_INTERVAL).await;
    }
    Ok(())
}

/// Adds a blank node to a memnode's replicas, takes one out, or both. The two may have one address.
pub async fn regroup(client: &Client, memnode: MemnodeId, add: Option<&str>, remove: Option<&str>) -> Result<()> {
    let mut voters = leader_report(client, memnode).await?.voters;
    let newcomer = match add {
        Some(address) => Some((recruit(client, memnode, address).await?, address.to_owned())),
        None => None,
    };
    let is_leaving = |(id, address): &(&u64, &String)| {
        Some(address.as_str()) == remove && newcomer.as_ref().is_none_or(|(newcomer, _)| newcomer != *id)
    };
    let leaver = voters.iter().find(is_leaving).map(|(id, _)| *id);
    let listed =
        current_layout(client).await?.memnodes.remove(&memnode).map(|group| group.replicas).unwrap_or_default();
    if let Some(address) = remove.filter(|address| leaver.is_none() && !listed.iter().any(|known| known == address)) {
        return Err(Error::Refused(format!("{address} is not a replica of memnode {memnode}")));
    }
    voters.retain(|id, _| Some(*id) != leaver);
    voters.extend(newcomer.clone());
    let replicas: Vec<_> = voters.into_values().collect();
    if !(1..=MAX_REPLICAS).contains(&replicas.len()) || replicas.iter().collect::<BTreeSet<_>>().len() < replicas.len()
    {
        return Err(Error::Refused(format!(
            "a memnode has from 1 to {MAX_REPLICAS} replicas, each at its own address"
        )));
    }
    // Everyone learns of the newcomer while those that they know can still be asked.
    let both: BTreeSet<_> = listed.into_iter().chain(replicas.clone()).collect();
    reform(client, Reform::Readdress(memnode, both.into_iter().collect())).await?;
    current_layout(client).await?;
    client.perform(memnode, || Work::Regroup { add: newcomer.clone(), remove: leaver }).await?;
    reform(client, Reform::Readdress(memnode, replicas)).await
}

async fn recruit(client: &Client, memnode: MemnodeId, address: &str) -> Result<u64> {
    let known = report(&client.network, address).await?.map(|report| report.identity.replica);
    let replica = known.map_or_else(random, Ok)?;
    let identity = Identity { cluster: client.cluster, memnode, replica };
    enlist(&client.network, address, Request::Enlist { identity, founders: None }).await.map(|()| replica)
}

async fn leader_report(client: &Client, memnode: MemnodeId) -> Result<Box<Report>> {
    match client.perform(memnode, || Work::Report).await? {
        Response::Status(Some(report)) => Ok(report),
        _ => Err(crate::client::unexpected()),
    }
}

/// Tells the client too.
pub async fn current_layout(client: &Client) -> Result<Layout> {
    let layout = leader_report(client, 0).await?.layout;
    client.learn(&layout);
    Ok(layout)
}

async fn reform(client: &Client, reform: Reform) -> Result<()> {
    let began = Instant::now();
    loop {
        match client.call(Call::reform(reform.clone())).await.map(|response| response.outcome()) {
            Ok(Err(Error::Closed | Error::OutcomeUnknown)) | Err(_) if began.elapsed() < LEADER_PATIENCE => {
                sleep(RETRY_DELAY).await
            }
            Ok(outcome) => return outcome,
            Err(_) => return Err(Error::Unavailable("the metadata leader, on memnode 0, does not answer".into())),
        }
    }
}
