//! Arithmetic on `pg_lsn`, and the parts of a `pg_snapshot`.

use super::registry::{Registry, single_column};
use crate::system_text::Snapshot;
use crate::{Error, Numeric, Result, Type, Value};

pub(super) fn declare(r: &mut Registry) {
    r.dynamic("- pg_wal_lsn_diff", "pg_lsn pg_lsn -> numeric", |_, a| {
        Ok(position(&a[0])?.sub(&position(&a[1])?)?.into())
    });
    r.dynamic("+", "pg_lsn numeric -> pg_lsn", |_, a| lsn(&position(&a[0])?.add(a[1].numeric()?)?));
    r.dynamic("+", "numeric pg_lsn -> pg_lsn", |_, a| lsn(&position(&a[1])?.add(a[0].numeric()?)?));
    r.dynamic("-", "pg_lsn numeric -> pg_lsn", |_, a| lsn(&position(&a[0])?.sub(a[1].numeric()?)?));
    r.dynamic("pg_lsn", "numeric -> pg_lsn", |_, a| lsn(a[0].numeric()?));
    for (snapshot, xid, [xmin, xmax, running, is_visible]) in [
        ("pg_snapshot", "xid8", ["pg_snapshot_xmin", "pg_snapshot_xmax", "pg_snapshot_xip", "pg_visible_in_snapshot"]),
        (
            "txid_snapshot",
            "int8",
            ["txid_snapshot_xmin", "txid_snapshot_xmax", "txid_snapshot_xip", "txid_visible_in_snapshot"],
        ),
    ] {
        let part = format!("{snapshot} -> {xid}");
        r.dynamic(xmin, &part, |c, a| Ok(held(parts(&a[0])?.xmin, c.result)));
        r.dynamic(xmax, &part, |c, a| Ok(held(parts(&a[0])?.xmax, c.result)));
        r.set(running, &part, |c, a| {
            single_column(Vec::from_iter(parts(&a[0])?.running.into_iter().map(|xid| held(xid, c.result))))
        });
        r.dynamic(is_visible, &format!("{xid} {snapshot} -> bool"), |c, a| {
            let (xid, snapshot) = (held(a[0].int()? as u64, c.types[0]).int()? as u64, parts(&a[1])?);
            Ok((xid < snapshot.xmax && !snapshot.running.contains(&xid)).into())
        });
    }
}

/// An `xid8` is held with its highest bit flipped.
fn held(xid: u64, ty: Type) -> Value {
    Value::Int(xid as i64 ^ if ty == Type::XID8 { i64::MIN } else { 0 })
}

fn parts(snapshot: &Value) -> Result<Snapshot> {
    Snapshot::parse(snapshot.str()?).ok_or_else(|| Error::internal("a snapshot is malformed"))
}

fn position(lsn: &Value) -> Result<Numeric> {
    Ok(Numeric::from_parts(((lsn.int()? ^ i64::MIN) as u64).into(), 0))
}

fn lsn(position: &Numeric) -> Result<Value> {
    if !position.is_finite() {
        bail!(FEATURE_NOT_SUPPORTED, "cannot convert {position} to pg_lsn");
    }
    let whole = position.round(0)?.to_parts().and_then(|(whole, _)| u64::try_from(whole).ok());
    whole
        .map(|whole| Value::Int(whole as i64 ^ i64::MIN))
        .ok_or_else(|| error!(INVALID_PARAMETER_VALUE, "pg_lsn out of range"))
}
