//! Founds a cluster: empty, or with the pages, tips and records of an embedded store.
//!
//! Pages keep their addresses, so branches, snapshots and history share what they shared before. No metadata leader takes office
//! until the last step opens the config, and until then founding can be tried again with the same store.

use std::sync::Arc;

use crate::cluster_config::{ClusterConfig, Layout, Notice};
use crate::coordinator::Coordinator;
use crate::error::{Error, Result};
use crate::limits::{ADOPTION_BATCH_PAGES, FIRST_CLUSTER_SERIAL};
use crate::minitransaction::{Minitransaction, Write};
use crate::options::Options;
use crate::remote::Remote;
use crate::remote::protocol::Part;
use crate::remote::transport::Transport;
use crate::store::Store;
use crate::tree::{Proxy, settled};

/// Each memnode of the layout must have formed its group. Nothing may write to `source` meanwhile.
pub fn found(transport: Arc<dyn Transport>, layout: Layout, source: Option<&Store>) -> Result<()> {
    let (options, mut config) = (Options::default(), ClusterConfig { layout, ..ClusterConfig::default() });
    let remote = Arc::new(Remote::new(transport, None, &options));
    remote.transport.learn(&config.layout);
    let (found, generation) = remote.read_config()?;
    if found.is_open || found.layout.version > 0 && found.layout != config.layout {
        return Err(Error::Refused("the cluster has been founded already".into()));
    } else if found.layout.version == 0 {
        remote.transport.learn(&config.layout);
        let part = Part { notice: Some(Notice::Extend(config.clone().into(), generation)), ..Part::default() };
        settled(remote.commit(config.layout.memnodes.keys().map(|id| (*id, part.clone())).collect(), None))?;
    }
    let proxy = Proxy::new(Coordinator::over(remote, 0), &options);
    if let Some(source) = source {
        config.first_id = copy(&source.service().proxy, &proxy)?;
    }
    config.is_open = true;
    let opening = Minitransaction { notice: Some(Notice::Amend(config.into())), ..Minitransaction::default() };
    proxy.run(|pass| pass.execute(&opening)).map(drop)
}

/// Returns the lowest id that the source has not used.
fn copy(source: &Proxy, target: &Proxy) -> Result<u64> {
    let coordinator = &source.coordinator;
    let unused = coordinator.unused();
    if unused.page_serial >= FIRST_CLUSTER_SERIAL {
        return Err(Error::Refused("the store has used too many page numbers to join a cluster".into()));
    }
    for memnode in coordinator.memnodes() {
        for batch in memnode.pages_through(coordinator.now())?.batches(ADOPTION_BATCH_PAGES) {
            let create = |&addr| Ok(Write::Create { addr, page: settled(source.fetch(addr, None))?.page });
            target.write(batch.iter().map(create).collect::<Result<_>>()?)?;
        }
    }
    let tips = coordinator.tips()?.into_iter().map(|(branch, tip)| Write::SetTip { branch, tip: Some(tip) });
    let records = coordinator.records()?.into_iter().map(|(id, record)| Write::SetRecord { id, record: Some(record) });
    target.write(tips.chain(records).collect()).map(|_| unused.id)
}
