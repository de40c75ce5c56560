//! A memnode's whole state, for its checkpoints and for a replica that has fallen behind.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::state::Head;
use super::{Ledger, Participant, Prepared, Staged, Vote};
use crate::disk::{decode, encode};
use crate::error::Result;
use crate::ids::{Lsn, PageAddr};
use crate::minitransaction::Write;
use crate::options::Options;
use crate::page::Page;
use crate::remote::footprint::Footprint;
use crate::remote::protocol::TransactionId;

/// It shares its pages with the memnode, which copies one before it changes it.
#[derive(Serialize, Deserialize)]
pub struct Image {
    head: Head,
    pages: Vec<(PageAddr, Arc<Page>, Lsn)>,
    /// What sets the tips, the pages that they have superseded, and the records.
    writes: Vec<Write>,
    ledgers: BTreeMap<u64, Ledger>,
    prepared: Vec<(TransactionId, Vote)>,
    staged: Staged,
}

impl Image {
    pub fn encode(&self) -> Result<Vec<u8>> {
        encode(self)
    }

    pub fn decode(mut bytes: &[u8]) -> Result<Image> {
        decode("a memnode's checkpoint", &mut bytes)
    }
}

impl Participant {
    pub fn image(&self) -> Image {
        let state = &self.replica.state;
        let tips = state.tips().into_iter().map(|(branch, tip)| Write::SetTip { branch, tip: Some(tip) });
        let superseded = state.superseded().map(|(branch, addr)| Write::Supersede { branch, addr });
        let records = state.records().into_iter().map(|(id, record)| Write::SetRecord { id, record: Some(record) });
        Image {
            head: self.replica.head.clone(),
            pages: state.pages.residents().map(|(addr, page, lsn)| (addr, page.clone(), lsn)).collect(),
            writes: tips.chain(superseded).chain(records).collect(),
            ledgers: self.ledgers.clone(),
            prepared: self.prepared.iter().map(|(id, each)| (*id, each.vote.clone())).collect(),
            staged: self.staged.clone(),
        }
    }

    pub fn from_image(image: Image, options: &Options) -> Result<Participant> {
        let Image { head, pages, writes, ledgers, prepared, staged } = image;
        let mut replica = Participant::new(options).replica;
        (replica.recent_since, replica.head) = (head.position, head);
        for (addr, page, lsn) in pages {
            replica.state.apply(&Write::Create { addr, page }, lsn)?;
        }
        for write in writes {
            replica.state.apply(&write, Lsn::default())?;
        }
        let lock = |(id, vote): (_, Vote)| (id, Prepared { footprint: Footprint::of_part(&vote.part), vote });
        Ok(Participant { replica, ledgers, prepared: prepared.into_iter().map(lock).collect(), staged })
    }
}
