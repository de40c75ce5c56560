//! What a trigger's function is told.

use minuet_catalog::{Oid, Trigger, TriggerEvent};
use minuet_planner::RoutineCall;
use minuet_types::{Type, Value};

use crate::Spool;

pub struct Firing<'f> {
    pub function: &'f RoutineCall,
    pub trigger: &'f Trigger,
    pub event: TriggerEvent,
    pub relation: Oid,
    pub schema_name: &'f str,
    pub table_name: &'f str,
    pub row_type: Type,
    /// Each is a record of the row type, or null if the event has no such row.
    pub old: Value,
    pub new: Value,
    /// The transition tables, if the trigger names them. A row has a value for each field of the row type.
    pub old_rows: Option<&'f Spool>,
    pub new_rows: Option<&'f Spool>,
}
