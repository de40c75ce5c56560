//! A call of a user's function or procedure.

use std::sync::Arc;

use minuet_catalog::{Catalog, Routine, Version};
use minuet_types::Type;

/// Its arguments are one value for each of [`Routine::arguments`]. Defaults have been filled in, variadic arguments
/// gathered into their array, and domains checked. Whoever calls sees to STRICT.
#[derive(Clone, Debug)]
pub struct RoutineCall {
    /// The version that has the routine. Names in its body mean that version, unless it is the session's temporary one.
    pub version: Version,
    pub catalog: Arc<Catalog>,
    pub routine: Arc<Routine>,
    /// The type of each parameter in this call, the outputs too. None is polymorphic.
    pub parameters: Vec<Type>,
    /// The type of its value, or of each value in its set. It is a row type for several output parameters, for those of
    /// a procedure, and under a column definition list. It is `record` if the fields are unknown, as a trigger's are.
    pub result: Type,
}

impl PartialEq for RoutineCall {
    fn eq(&self, other: &RoutineCall) -> bool {
        self.routine.oid == other.routine.oid
            && self.version == other.version
            && (&self.parameters, self.result) == (&other.parameters, other.result)
    }
}
