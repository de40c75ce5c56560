//! Functions, as `pg_proc` sees them.

use std::sync::LazyLock;

use minuet_types::{Base, Function, Type, functions};

const FIRST_FUNCTION: u32 = 7000;
const FIRST_TRANSFER: u32 = 6400;
/// The families of transfer routines that have PostgreSQL's own oids: input, output, receive, send.
const SHARED_TRANSFERS: [(&str, [u32; 4]); 2] =
    [("array_", [750, 751, 2400, 2401]), ("enum_", [3506, 3507, 3532, 3533])];

pub(super) struct Routine {
    pub oid: u32,
    pub name: String,
    /// None for a type's input and output. SQL cannot call those, but drivers pick their codecs by the names.
    pub function: Option<&'static Function>,
}

/// Each overload of each function. Operators have no names to call them by, and are left out.
pub(super) static ROUTINES: LazyLock<Vec<Routine>> = LazyLock::new(|| {
    let named = functions().iter().filter(|function| function.name.starts_with(char::is_alphabetic));
    let called = (FIRST_FUNCTION..).zip(named).map(|(oid, each)| Routine {
        oid,
        name: each.name.to_owned(),
        function: Some(each),
    });
    let own = Type::all().filter(|ty| !ty.is_array).map(|ty| (transfer_prefix(ty), transfers(ty)));
    let families = SHARED_TRANSFERS.into_iter().map(|(prefix, oids)| (prefix.to_owned(), oids)).chain(own);
    let transfers = families.flat_map(|(prefix, oids)| {
        let routine = move |(oid, job)| Routine { oid, name: format!("{prefix}{job}"), function: None };
        oids.into_iter().zip(["in", "out", "recv", "send"]).map(routine)
    });
    // The send functions can be called, and are listed once.
    called.filter(|each| !each.name.ends_with("send")).chain(transfers).collect()
});

pub(super) fn with_oid(oid: u32) -> Option<&'static Routine> {
    ROUTINES.iter().find(|routine| routine.oid == oid)
}

/// `typinput`, `typoutput`, `typreceive` and `typsend`.
pub(super) fn transfers(ty: Type) -> [u32; 4] {
    match Type::all().position(|each| each == ty.unmodified()) {
        _ if ty.is_array => SHARED_TRANSFERS[0].1,
        Some(place) => [0, 1, 2, 3].map(|job| FIRST_TRANSFER + 4 * place as u32 + job),
        None => SHARED_TRANSFERS[1].1,
    }
}

fn transfer_prefix(ty: Type) -> String {
    use Base::*;
    let is_parted = matches!(ty.category(), 'D' | 'T' | 'I' | 'P')
        || matches!(ty.base, Json | Jsonb | Numeric | Uuid | PgLsn | PgNodeTree);
    format!("{}{}", ty.typname(), if is_parted { "_" } else { "" })
}
