//! The system views' counterpart of an index.
//!
//! A view lists the objects of every branch and snapshot, and there may be thousands of each. So a reader derives a
//! [`Focus`] from its filter, and the view lists only what could pass. It may list more: the filter is still applied.

use minuet_types::{Type, Value};

use super::SystemView;
use crate::PUBLIC_SCHEMA;
use crate::counters::FIRST_USER_OID;

#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub struct Focus {
    pub versions: Versions,
    pub objects: Objects,
}

/// Which versions a listing must include, besides the session's own.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub enum Versions {
    #[default]
    All,
    Own,
    SearchPath,
    /// That of the schema listed under this name.
    OfSchema(String),
}

/// Which objects it must include. An oid also tells their version.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub enum Objects {
    #[default]
    All,
    /// The one that is listed under this oid, or that has a part which is.
    Owner(u32),
    /// That one, and those that refer to it.
    Around(u32),
    /// The relations of this name, and those that refer to them.
    Named(String),
}

/// What a column says about the object that its row comes from.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Role {
    /// It is that object's oid, or a part's.
    Key,
    /// It is the oid of something that the object refers to, which is never built in.
    Reference,
    /// It is the oid of the object's schema.
    Schema,
    /// Any other oid.
    Mention,
    RelationName,
    SchemaName,
}

impl SystemView {
    /// Whether few rows are listed for an equality on this column, so that a join can look each value up.
    pub fn is_indexed(&self, column: usize) -> bool {
        matches!(self.role(column), Some(Role::Key | Role::Reference | Role::RelationName))
    }

    /// Whether an equality on this column leaves the objects of one schema.
    pub fn is_schema_oid(&self, column: usize) -> bool {
        self.role(column) == Some(Role::Schema)
    }

    fn role(&self, column: usize) -> Option<Role> {
        let (name, ty) = self.columns.get(column)?;
        Some(match (self.name, *name) {
            ("pg_class" | "pg_namespace" | "pg_type" | "pg_constraint" | "pg_proc", "oid")
            | ("pg_trigger", "tgrelid")
            | ("pg_attribute", "attrelid")
            | ("pg_attrdef", "adrelid")
            | ("pg_index", "indrelid" | "indexrelid")
            | ("pg_constraint", "conrelid")
            | ("pg_sequence", "seqrelid")
            | ("pg_description", "objoid")
            | ("pg_rewrite", "ev_class") => Role::Key,
            ("pg_constraint", "confrelid" | "conindid") | ("pg_depend", "objid" | "refobjid") => Role::Reference,
            ("pg_class", "relnamespace") | ("pg_constraint", "connamespace") => Role::Schema,
            _ if *ty == Type::OID => Role::Mention,
            (_, "relname" | "tablename" | "table_name" | "viewname" | "matviewname" | "indexname")
            | (_, "sequencename" | "sequence_name") => Role::RelationName,
            (
                _,
                "nspname" | "schemaname" | "schema_name" | "table_schema" | "constraint_schema" | "sequence_schema",
            ) => Role::SchemaName,
            _ => return None,
        })
    }
}

impl Focus {
    /// Narrows it to the rows that have this value in the column, unless it is narrower already.
    pub fn narrow(&mut self, view: &SystemView, column: usize, value: &Value) {
        let objects = match (view.role(column), value.as_int().and_then(|oid| u32::try_from(oid).ok()), value.as_str())
        {
            // There a zero stands for "none", which many rows say.
            (_, Some(0), _) if view.name == "pg_constraint" => return,
            (Some(Role::Key), Some(oid), _) => Objects::Owner(oid),
            (Some(Role::Reference | Role::Mention), Some(oid), _) if is_stored(oid) => Objects::Around(oid),
            (Some(Role::Schema), Some(oid), _) => Objects::Around(oid),
            (Some(Role::Reference), Some(oid), _) => Objects::Owner(oid),
            (Some(Role::RelationName), _, Some(name)) => Objects::Named(name.to_owned()),
            (Some(Role::SchemaName), _, Some(name)) => return self.versions = Versions::OfSchema(name.to_owned()),
            _ => return,
        };
        if objects.breadth() < self.objects.breadth() {
            self.objects = objects;
        }
    }

    /// Narrows it to the rows whose array in the column has this element.
    pub fn narrow_to_element(&mut self, view: &SystemView, column: usize, element: &Value) {
        if let (("log", Some(("tables", _))), Some(table)) = ((view.name, view.columns.get(column)), element.as_str()) {
            self.objects = Objects::Named(table.to_owned());
        }
    }

    /// Whether something built in, which has this oid and this name, must be listed.
    pub(super) fn includes_built_in(&self, oid: u32, name: &str) -> bool {
        match &self.objects {
            Objects::All => true,
            Objects::Around(referred) => !is_stored(*referred),
            Objects::Owner(wanted) => *wanted == oid,
            Objects::Named(wanted) => wanted == name,
        }
    }
}

impl Objects {
    fn breadth(&self) -> u8 {
        match self {
            Objects::Owner(_) => 0,
            Objects::Named(_) => 1,
            // It may be a whole schema.
            Objects::Around(_) => 2,
            Objects::All => 3,
        }
    }
}

/// Whether the oid can be that of a stored object, or an alias of one.
pub(super) fn is_stored(oid: u32) -> bool {
    i64::from(oid) >= FIRST_USER_OID || oid == PUBLIC_SCHEMA.0
}
