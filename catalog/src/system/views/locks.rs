//! `pg_locks` and `pg_blocking_pids`.

use std::hash::BuildHasher;

use foldhash::quality::FixedState;
use minuet_storage::{LockInfo, LockMode};
use minuet_types::{Error, Result, Value, timestamp_of};

use crate::Counters;
use crate::layout::Locked;
use crate::system::Context;
use crate::system::builtin::PG_CLASS;
use crate::system::origin::Origin;

views! {
    12073 pg_catalog.pg_locks(context) for (lock, target) in locks(context)? => {
        locktype: TEXT = target.kind, database: OID = target.database, relation: OID = target.relation,
        page: INT4 = target.page, tuple: INT2, virtualxid: TEXT, transactionid: XID,
        classid: OID = target.object.map(|object| object.0), objid: OID = target.object.map(|object| object.1),
        objsubid: INT2 = target.object.map(|object| object.2),
        virtualtransaction: TEXT = format!("{}/{}", session_of(lock.party), lock.transaction),
        pid: INT4 = session_of(lock.party),
        mode: TEXT = match (lock.mode, target.kind) {
            (Some(LockMode::Shared), "relation") => "RowExclusiveLock",
            (Some(LockMode::Shared), _) => "ShareLock",
            (Some(LockMode::Exclusive), _) => "ExclusiveLock",
            (None, _) => "ShareRowExclusiveLock",
        },
        granted: BOOL = lock.waiting_since.is_none(), fastpath: BOOL = false,
        waitstart: TIMESTAMPTZ = lock.waiting_since.map(|time| Value::Timestamp(timestamp_of(time))),
    }
}

/// The columns that tell one lock from another.
#[derive(Default)]
struct Target {
    kind: &'static str,
    database: Option<u32>,
    relation: Option<u32>,
    page: Option<i32>,
    object: Option<(u32, u32, i32)>,
}

/// As in PostgreSQL, a row's lock is listed only while someone waits for it.
fn locks(context: &Context) -> Result<Vec<(LockInfo, Target)>> {
    let all = context.names.store().locks(|key| !matches!(Locked::by(key), Locked::Entry(_)));
    let all = all.ok_or_else(|| Error::unsupported("pg_locks in a cluster"))?;
    all.into_iter().map(|lock| target_of(context, &lock).map(|target| (lock, target))).collect()
}

fn target_of(context: &Context, lock: &LockInfo) -> Result<Target> {
    let store = context.names.store();
    let tree = store.branch_by_id(lock.branch).map(|branch| branch.tree);
    let database = store.trees().into_iter().find(|each| Some(each.id) == tree && Counters::is_database(&each.name));
    let target = Target { database: database.map(|tree| tree.id.0 as u32), ..Target::default() };
    let origin = || Origin::of_branch(context, lock.branch);
    let listed = |oid: crate::Oid| origin()?.map_or(Ok(oid.0), |origin| origin.listed(oid));
    let hash = FixedState::default().hash_one((lock.branch, &lock.key)) as u32 >> 1;
    Ok(match Locked::by(&lock.key) {
        Locked::Table(table) => Target { kind: "relation", relation: Some(listed(table)?), ..target },
        Locked::Entry(storage) => {
            let table = origin()?.and_then(|origin| {
                let mut tables = origin.catalog.tables();
                let table = tables.find(|t| t.storage == storage || t.indexes.iter().any(|i| i.storage == storage));
                table.map(|table| table.oid)
            });
            Target { kind: "tuple", relation: table.map(listed).transpose()?, page: Some(hash.cast_signed()), ..target }
        }
        Locked::Definition(oid) => Target { kind: "object", object: Some((PG_CLASS, listed(oid)?, 0)), ..target },
        Locked::Other => Target { kind: "object", object: Some((0, hash, 0)), ..target },
        Locked::Advisory(first, second) => {
            let halves = ((first >> 32) as u32, first as u32, 1);
            let object = second.map_or(halves, |second| (first as u32, second as u32, 2));
            Target { kind: "advisory", object: Some(object), ..target }
        }
    })
}

fn session_of(party: u64) -> i32 {
    (party as u32).cast_signed()
}

pub(in crate::system) fn blocking_sessions(context: &Context, session: u32) -> Result<Value> {
    let parties = context.names.store().blockers_of(session.into());
    let parties = parties.ok_or_else(|| Error::unsupported("pg_blocking_pids in a cluster"))?;
    Ok(Value::array(parties.into_iter().map(|party| session_of(party).into()).collect()))
}
