//! The clauses of ALTER that lead from one tuning of a table or a column to another.

use crate::Tuning;
use crate::system::spelling;

pub(super) fn clauses(was: &Tuning, now: &Tuning) -> Vec<String> {
    let mut clauses = Vec::new();
    if was.parameters != now.parameters {
        let names = Vec::from_iter(was.parameters.iter().map(|(name, _)| &name[..]));
        clauses.extend((!names.is_empty()).then(|| format!("RESET ({})", names.join(", "))));
        clauses.extend(spelling::with_clause(&now.parameters).strip_prefix(" WITH").map(|list| format!("SET{list}")));
    }
    if was.statistics != now.statistics {
        clauses.push(format!("SET STATISTICS {}", now.statistics.unwrap_or(-1)));
    }
    clauses.extend(now.storage.filter(|_| was.storage != now.storage).map(|letter| match letter {
        'p' => "SET STORAGE PLAIN".to_owned(),
        'e' => "SET STORAGE EXTERNAL".to_owned(),
        'm' => "SET STORAGE MAIN".to_owned(),
        _ => "SET STORAGE EXTENDED".to_owned(),
    }));
    if was.compression != now.compression {
        let method = now.compression.map_or("default", |letter| if letter == 'l' { "lz4" } else { "pglz" });
        clauses.push(format!("SET COMPRESSION {method}"));
    }
    clauses.extend(match now.replica_identity {
        same if same == was.replica_identity => None,
        Some('f') => Some("REPLICA IDENTITY FULL".to_owned()),
        Some('n') => Some("REPLICA IDENTITY NOTHING".to_owned()),
        // An index must exist first, so its own DDL names it.
        Some(_) => None,
        None => Some("REPLICA IDENTITY DEFAULT".to_owned()),
    });
    clauses
}

/// The clauses of ALTER TABLE that give an index, quoted as `name`, the roles that it has gained.
pub(super) fn index_roles(name: &str, was: &Tuning, now: &Tuning) -> Vec<String> {
    let is_identity = now.replica_identity.is_some() && was.replica_identity.is_none();
    let roles = [(is_identity, "REPLICA IDENTITY USING INDEX"), (now.is_clustered && !was.is_clustered, "CLUSTER ON")];
    roles.into_iter().filter(|(is_gained, _)| *is_gained).map(|(_, clause)| format!("{clause} {name}")).collect()
}
