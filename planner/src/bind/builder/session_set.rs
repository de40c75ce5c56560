//! Set-returning functions that read the session or the catalog. The engine gives each column as an array.

use minuet_types::Result;

use super::{ExprBuilder, resolve};
use crate::{Expr, SetCall};

/// Each function's columns, with the function that gives each.
const SESSION_SETS: [(&str, &[(&str, &str)]); 3] = [
    ("pg_listening_channels", &[("unnest", "listening_channels")]),
    ("pg_partition_ancestors", &[("relid", "partition_ancestors")]),
    (
        "pg_partition_tree",
        &[
            ("relid", "partition_relids"),
            ("parentrelid", "partition_parents"),
            ("isleaf", "partition_leaves"),
            ("level", "partition_levels"),
        ],
    ),
];

pub(in crate::bind) fn is_session_set(name: &str) -> bool {
    SESSION_SETS.iter().any(|(known, _)| *known == name)
}

impl ExprBuilder<'_, '_> {
    /// The calls that together give the rows of a built-in set-returning function.
    pub fn set_calls(&mut self, name: &str, args: Vec<Expr>) -> Result<Vec<SetCall>> {
        let Some((_, columns)) = SESSION_SETS.iter().find(|(known, _)| *known == name) else {
            return Ok(vec![self.set_call(resolve(name, &args)?, args)?]);
        };
        let unnested = |(column, source): &(&str, &str)| {
            let array = vec![self.call(source, args.clone())?];
            let mut call = self.set_call(resolve("unnest", &array)?, array)?;
            call.columns = vec![self.columns.add(column, self.columns[call.columns[0]].ty)?];
            Ok(call)
        };
        columns.iter().map(unnested).collect()
    }
}
