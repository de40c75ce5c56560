//! Parsed DDL. Expressions that the catalog keeps are SQL text.

use super::{
    AuxiliaryChange, AuxiliarySpec, HierarchyChange, ParameterSpec, Placement, PolicyChange, RoutineBody,
    RoutineOption, RoutineSpec, RuleSpec, TriggerChange, TriggerSpec, TuningChange,
};
use minuet_catalog::{Deferral, IndexMethod, Name, Parameters, Persistence, ReferentialAction, ViewOptions};

use crate::syntax::ast;

use crate::syntax::{RoleSpec, TypeName};

/// A `kind` is the word that messages use: "table", "materialized view", "domain" and so on. A schema's name has no
/// qualifier.
#[derive(Clone, Debug)]
pub enum Ddl {
    CreateSchema {
        name: Option<String>,
        if_not_exists: bool,
        owner: Option<RoleSpec>,
        /// The statements that fill it.
        elements: Vec<String>,
        /// The schemas that they put their objects in, where they name one.
        qualifiers: Vec<String>,
    },
    CreateTable {
        new: New,
        elements: Vec<TableElement>,
        constraints: Vec<Constraint>,
        placement: Placement,
    },
    /// CREATE TABLE AS EXECUTE.
    CreateTableAsPrepared {
        new: New,
        columns: Vec<String>,
        statement: String,
        arguments: Vec<ast::Expr>,
        with_data: bool,
    },
    CreateExtension(ExtensionSpec),
    DropExtension {
        names: Vec<String>,
        if_exists: bool,
        cascade: bool,
    },
    CommentOnExtension {
        name: String,
        text: Option<String>,
    },
    CreateTableAs {
        new: New,
        columns: Vec<String>,
        query: Box<ast::Query>,
        with_data: bool,
    },
    CreateMaterializedView {
        new: New,
        columns: Vec<String>,
        query: String,
        with_data: bool,
    },
    CreateView {
        new: New,
        or_replace: bool,
        columns: Vec<String>,
        query: String,
        options: ViewOptions,
    },
    CreateIndex {
        name: Option<String>,
        if_not_exists: bool,
        concurrently: bool,
        table: ObjectName,
        unique: bool,
        spec: IndexSpec,
    },
    CreateSequence {
        new: New,
        options: SequenceSpec,
    },
    CreateEnum {
        name: Name,
        labels: Vec<String>,
    },
    CreateDomain {
        name: Name,
        base: TypeName,
        changes: Vec<TypeChange>,
    },
    CreateComposite {
        name: Name,
        fields: Vec<ColumnSpec>,
    },
    CreateRoutine(Box<RoutineSpec>),
    CreateTrigger(Box<TriggerSpec>),
    CreateRule(Box<RuleSpec>),
    /// Of a kind that has no objects but built-in ones.
    DropAbsent {
        tag: &'static str,
        name: Name,
        if_exists: bool,
        method: Option<String>,
    },
    CreateAuxiliary {
        name: Name,
        if_not_exists: bool,
        spec: AuxiliarySpec,
    },
    CreateRange {
        name: Name,
        subtype: TypeName,
        multirange: Option<Name>,
    },
    /// Gives one of the types of the bundled extensions its place in a schema.
    CreateInternalType(Name),
    /// Of PL/pgSQL, which every database has. Old dumps make it, and give it an owner.
    CreateLanguage {
        or_replace: bool,
    },
    AlterLanguage,
    AlterExtension {
        name: String,
        change: ExtensionChange,
    },
    Alter {
        kind: &'static str,
        name: ObjectName,
        if_exists: bool,
        change: ObjectChange,
    },
    Refresh {
        name: Name,
        with_data: bool,
    },
    Reindex {
        kind: &'static str,
        name: Name,
    },
    Drop {
        kind: &'static str,
        names: Vec<ObjectName>,
        if_exists: bool,
        cascade: bool,
    },
    Truncate {
        tables: Vec<ObjectName>,
        restart_identity: bool,
        cascade: bool,
    },
    /// No text removes the comment.
    Comment {
        kind: &'static str,
        name: ObjectName,
        part: Option<Part>,
        text: Option<String>,
    },
}

/// The name of an existing object.
#[derive(Clone, Debug)]
pub struct ObjectName {
    pub name: Name,
    /// A routine's parameters, if they are listed. For a cast, its two types.
    pub signature: Option<Vec<ParameterSpec>>,
    /// ONLY leaves out a table's descendants.
    pub only: bool,
}

impl From<Name> for ObjectName {
    fn from(name: Name) -> ObjectName {
        ObjectName { name, signature: None, only: false }
    }
}

#[derive(Clone, Debug, Default)]
pub struct ExtensionSpec {
    pub name: String,
    pub if_not_exists: bool,
    pub schema: Option<String>,
    pub version: Option<String>,
    pub cascade: bool,
}

#[derive(Clone, Debug)]
pub enum ExtensionChange {
    SetSchema(String),
    /// No version means the default.
    Update(Option<String>),
    Member {
        is_added: bool,
        kind: &'static str,
        name: ObjectName,
    },
}

/// A relation that is being made.
#[derive(Clone, Debug)]
pub struct New {
    pub name: Name,
    pub if_not_exists: bool,
    pub persistence: Persistence,
    pub parameters: Parameters,
}

impl New {
    pub fn named(name: Name) -> New {
        New { name, if_not_exists: false, persistence: Persistence::Permanent, parameters: Vec::new() }
    }
}

#[derive(Clone, Debug)]
pub enum Part {
    Column(String),
    Constraint(String),
    Trigger(String),
    Policy(String),
    Rule(String),
}

#[derive(Clone, Debug)]
pub enum ObjectChange {
    Rename(String),
    SetSchema(String),
    /// Also stands among a table's changes.
    SetOwner(RoleSpec),
    Table(Vec<TableChange>),
    Sequence(Box<SequenceSpec>),
    Type(TypeChange),
    Routine(Vec<RoutineOption>),
    Auxiliary(AuxiliaryChange),
    /// Makes a partition's index a part of this one.
    AttachIndex(Name),
}

#[derive(Clone, Debug)]
pub enum TableElement {
    NotNull(String),
    Column(ColumnSpec),
    /// `including` has the words after INCLUDING, such as "defaults".
    Like {
        table: Name,
        including: Vec<&'static str>,
    },
}

#[derive(Clone, Debug)]
pub struct ColumnSpec {
    pub name: String,
    pub ty: TypeName,
    pub not_null: bool,
    pub tuning: minuet_catalog::Tuning,
    pub default: Option<DefaultSpec>,
}

#[derive(Clone, Debug)]
pub enum DefaultSpec {
    Expression(String),
    Serial,
    Identity { always: bool, options: Box<SequenceSpec> },
    Generated(String),
}

/// What is not given is none.
#[derive(Clone, Debug, Default)]
pub struct SequenceSpec {
    pub name: Option<Name>,
    pub ty: Option<TypeName>,
    pub start: Option<i64>,
    pub increment: Option<i64>,
    pub min: Option<Option<i64>>,
    pub max: Option<Option<i64>>,
    pub cycle: Option<bool>,
    pub cache: Option<i64>,
    pub restart: Option<Option<i64>>,
    pub owned_by: Option<Option<(Name, String)>>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct IndexSpec {
    pub method: IndexMethod,
    pub parameters: Parameters,
    pub keys: Vec<KeySpec>,
    pub included: Vec<String>,
    pub nulls_clash: bool,
    pub predicate: Option<String>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct KeySpec {
    pub source: KeyText,
    pub descending: bool,
    pub nulls_first: bool,
    pub collation: Option<Name>,
    pub class: Option<(Name, Parameters)>,
    /// In an exclusion constraint.
    pub operator: Option<String>,
}

impl KeySpec {
    pub fn of(source: KeyText) -> KeySpec {
        KeySpec { source, descending: false, nulls_first: false, collation: None, class: None, operator: None }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum KeyText {
    Column(String),
    /// With the name that stands for it in an index's default name.
    Expression(String, String),
}

#[derive(Clone, Debug)]
pub struct Constraint {
    pub name: Option<String>,
    pub kind: ConstraintKind,
    /// NOT VALID.
    pub is_unproven: bool,
}

#[derive(Clone, Debug)]
pub enum ConstraintKind {
    Key {
        is_primary: bool,
        spec: IndexSpec,
        deferral: Deferral,
    },
    KeyUsingIndex {
        is_primary: bool,
        index: String,
    },
    Exclusion(IndexSpec, Deferral),
    /// A private one is NO INHERIT.
    Check {
        condition: String,
        is_private: bool,
    },
    ForeignKey(ForeignKeySpec),
}

#[derive(Clone, Debug)]
pub struct ForeignKeySpec {
    pub columns: Vec<String>,
    pub parent: Name,
    /// Empty means the primary key.
    pub parent_columns: Vec<String>,
    pub on_delete: ReferentialAction,
    pub on_update: ReferentialAction,
    pub deferral: Deferral,
    pub is_match_full: bool,
    /// The columns that ON DELETE sets, if not all.
    pub set_on_delete: Vec<String>,
}

#[derive(Clone, Debug)]
pub enum TableChange {
    AddColumn {
        column: ColumnSpec,
        constraints: Vec<Constraint>,
        if_not_exists: bool,
    },
    DropColumn {
        name: String,
        if_exists: bool,
        cascade: bool,
    },
    Column(String, ColumnChange),
    AddConstraint(Constraint),
    DropConstraint {
        name: String,
        if_exists: bool,
        cascade: bool,
    },
    RenameConstraint {
        name: String,
        to: String,
    },
    ValidateConstraint(String),
    DeferConstraint(String, Deferral),
    SetOwner(RoleSpec),
    SetPersistence(Persistence),
    Trigger(TriggerChange),
    /// OF or NOT OF.
    SetRowType(Option<Name>),
    /// A change to a composite type that its typed tables take too.
    Cascading(Box<TableChange>),
    Rule(TriggerChange),
    Tune(TuningChange),
    Hierarchy(HierarchyChange),
    Policy(PolicyChange),
    /// SET or RESET. No value resets the option.
    ViewOptions(Vec<(String, Option<String>)>),
    /// A setting that already holds of every table.
    Nothing,
}

#[derive(Clone, Debug)]
pub enum ColumnChange {
    Rename(String),
    SetDefault(Option<String>),
    SetMask(Option<String>),
    SetNotNull(bool),
    SetType { ty: TypeName, using: Option<String> },
    AddIdentity { always: bool, options: SequenceSpec },
    SetIdentity { always: Option<bool>, options: SequenceSpec },
    DropIdentity { if_exists: bool },
    DropExpression { if_exists: bool },
    SetMergeRule(Option<minuet_catalog::MergeRule>),
}

#[derive(Clone, Debug)]
pub enum TypeChange {
    /// `beside` is a label, and whether the new one comes after it.
    AddLabel {
        label: String,
        if_not_exists: bool,
        beside: Option<(String, bool)>,
    },
    RenameLabel {
        label: String,
        to: String,
    },
    SetDefault(Option<String>),
    SetNotNull(bool),
    AddCheck {
        name: Option<String>,
        condition: String,
        is_unproven: bool,
    },
    ValidateCheck(String),
    RenameCheck {
        name: String,
        to: String,
    },
    DropCheck {
        name: String,
        if_exists: bool,
    },
}

impl Ddl {
    pub fn tag(&self) -> &'static str {
        const TAGS: [(&str, &str, &str); 19] = [
            ("collation", "ALTER COLLATION", "DROP COLLATION"),
            ("statistics", "ALTER STATISTICS", "DROP STATISTICS"),
            ("event trigger", "ALTER EVENT TRIGGER", "DROP EVENT TRIGGER"),
            ("text search dictionary", "ALTER TEXT SEARCH DICTIONARY", "DROP TEXT SEARCH DICTIONARY"),
            ("text search configuration", "ALTER TEXT SEARCH CONFIGURATION", "DROP TEXT SEARCH CONFIGURATION"),
            ("table", "ALTER TABLE", "DROP TABLE"),
            ("view", "ALTER VIEW", "DROP VIEW"),
            ("materialized view", "ALTER MATERIALIZED VIEW", "DROP MATERIALIZED VIEW"),
            ("index", "ALTER INDEX", "DROP INDEX"),
            ("sequence", "ALTER SEQUENCE", "DROP SEQUENCE"),
            ("type", "ALTER TYPE", "DROP TYPE"),
            ("domain", "ALTER DOMAIN", "DROP DOMAIN"),
            ("schema", "ALTER SCHEMA", "DROP SCHEMA"),
            ("function", "ALTER FUNCTION", "DROP FUNCTION"),
            ("procedure", "ALTER PROCEDURE", "DROP PROCEDURE"),
            ("routine", "ALTER ROUTINE", "DROP ROUTINE"),
            ("aggregate", "ALTER AGGREGATE", "DROP AGGREGATE"),
            ("operator", "ALTER OPERATOR", "DROP OPERATOR"),
            ("cast", "ALTER CAST", "DROP CAST"),
        ];
        let of = |kind: &str| TAGS.into_iter().find(|(known, ..)| *known == kind).unwrap_or(TAGS[0]);
        match self {
            Ddl::CreateSchema { .. } => "CREATE SCHEMA",
            Ddl::CreateTable { .. } => "CREATE TABLE",
            Ddl::CreateExtension(_) => "CREATE EXTENSION",
            Ddl::DropExtension { .. } => "DROP EXTENSION",
            Ddl::CreateTableAs { .. } | Ddl::CreateTableAsPrepared { .. } => "CREATE TABLE AS",
            Ddl::CreateMaterializedView { .. } => "CREATE MATERIALIZED VIEW",
            Ddl::CreateView { .. } => "CREATE VIEW",
            Ddl::CreateIndex { .. } => "CREATE INDEX",
            Ddl::CreateSequence { .. } => "CREATE SEQUENCE",
            Ddl::CreateEnum { .. }
            | Ddl::CreateComposite { .. }
            | Ddl::CreateRange { .. }
            | Ddl::CreateInternalType(_) => "CREATE TYPE",
            Ddl::CreateRule(_) => "CREATE RULE",
            Ddl::DropAbsent { tag, .. } => tag,
            Ddl::CreateLanguage { .. } => "CREATE LANGUAGE",
            Ddl::AlterLanguage => "ALTER LANGUAGE",
            Ddl::AlterExtension { .. } => "ALTER EXTENSION",
            Ddl::CreateAuxiliary { spec, .. } => match spec {
                AuxiliarySpec::Collation(_) => "CREATE COLLATION",
                AuxiliarySpec::Dictionary(_) => "CREATE TEXT SEARCH DICTIONARY",
                AuxiliarySpec::Configuration(_) => "CREATE TEXT SEARCH CONFIGURATION",
                AuxiliarySpec::Statistics { .. } => "CREATE STATISTICS",
                AuxiliarySpec::EventTrigger { .. } => "CREATE EVENT TRIGGER",
            },
            Ddl::Alter { change: ObjectChange::Table(changes), .. }
                if let [TableChange::Rule(change)] = &changes[..] =>
            {
                match change {
                    TriggerChange::Enable { .. } => "ALTER TABLE",
                    TriggerChange::Rename { .. } => "ALTER RULE",
                    TriggerChange::Drop { .. } => "DROP RULE",
                }
            }
            Ddl::CreateRoutine(spec) => match spec.body {
                RoutineBody::Function { .. } => "CREATE FUNCTION",
                RoutineBody::Procedure(_) => "CREATE PROCEDURE",
                RoutineBody::Aggregate(_) => "CREATE AGGREGATE",
                RoutineBody::Operator(_) => "CREATE OPERATOR",
                RoutineBody::Cast { .. } => "CREATE CAST",
            },
            Ddl::CreateTrigger(_) => "CREATE TRIGGER",
            Ddl::Alter { change: ObjectChange::Table(changes), .. }
                if let [TableChange::Trigger(change)] = &changes[..] =>
            {
                match change {
                    TriggerChange::Enable { .. } => "ALTER TABLE",
                    TriggerChange::Rename { .. } => "ALTER TRIGGER",
                    TriggerChange::Drop { .. } => "DROP TRIGGER",
                }
            }
            Ddl::Alter { change: ObjectChange::Table(changes), .. }
                if let [TableChange::Policy(change)] = &changes[..] =>
            {
                change.tag()
            }
            Ddl::CreateDomain { .. } => "CREATE DOMAIN",
            Ddl::Alter { kind, .. } => of(kind).1,
            Ddl::Refresh { .. } => "REFRESH MATERIALIZED VIEW",
            Ddl::Reindex { .. } => "REINDEX",
            Ddl::Drop { kind, .. } => of(kind).2,
            Ddl::Truncate { .. } => "TRUNCATE TABLE",
            Ddl::Comment { .. } | Ddl::CommentOnExtension { .. } => "COMMENT",
        }
    }
}
