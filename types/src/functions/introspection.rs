//! Functions that describe their arguments, whatever the type.

use super::registry::Registry;
use crate::Encoding;

pub(super) fn declare(r: &mut Registry) {
    r.scalar("pg_typeof", "any -> regtype", |c, _| Ok(c.types[0].oid().into())).accepts_nulls();
    r.scalar("getdatabaseencoding", "-> name", |_, _| Ok(Encoding::default().name().into()));
    r.scalar("pg_client_encoding", "-> name", |c, _| Ok(c.env.styles.encoding.name().into())).stable();
    r.scalar("num_nulls", "any... -> int4", |_, a| Ok((a.iter().filter(|v| v.is_null()).count() as i64).into()))
        .accepts_nulls();
    r.scalar("num_nonnulls", "any... -> int4", |_, a| Ok((a.iter().filter(|v| !v.is_null()).count() as i64).into()))
        .accepts_nulls();
}
