//! CREATE, ALTER, DROP, TRUNCATE, REFRESH and COMMENT.

mod auxiliary;
mod constraint;
mod hierarchy;
mod policy;
mod routine;
mod rule;
mod statement;
mod table;
mod trigger;
mod tuning;
mod types;
mod view;

pub use auxiliary::*;
pub use hierarchy::*;
use minuet_catalog::{AUXILIARY_KINDS, Name, OnCommit, Persistence};
use minuet_types::{Error, Result, bail};
pub use policy::*;
pub use routine::*;
pub use rule::*;
pub use statement::*;
pub use trigger::*;
pub use tuning::*;
pub use view::set_view_option;

use super::reader::Reader;
use super::{ast, relation_name};

const KINDS: [&str; 8] = ["table", "view", "materialized view", "index", "sequence", "type", "domain", "schema"];
/// The statements that drop what no user can make. Dumps that clean up first hold them.
const ABSENT_KINDS: [&str; 12] = [
    "DROP ACCESS METHOD",
    "DROP CONVERSION",
    "DROP FOREIGN DATA WRAPPER",
    "DROP FOREIGN TABLE",
    "DROP LANGUAGE",
    "DROP OPERATOR CLASS",
    "DROP OPERATOR FAMILY",
    "DROP PUBLICATION",
    "DROP SERVER",
    "DROP SUBSCRIPTION",
    "DROP TEXT SEARCH PARSER",
    "DROP TEXT SEARCH TEMPLATE",
];

const UNSUPPORTED_OBJECTS: &[&str] = &[
    "access method",
    "conversion",
    "foreign",
    "language",
    "large object",
    "publication",
    "server",
    "subscription",
    "system",
    "tablespace",
    "text search",
];

impl Reader<'_, '_> {
    pub(super) fn ddl(&mut self) -> Result<Ddl> {
        let read = self.choose([
            ("create", Self::create as fn(&mut Self) -> _),
            ("alter", Self::alter),
            ("drop", Self::drop),
            ("truncate", Self::truncate),
            ("refresh materialized view", Self::refresh),
            ("comment on", Self::comment),
        ]);
        read.ok_or_else(|| self.unexpected())?(self)
    }

    fn unknown_object<T>(&self, verb: &str) -> Result<T> {
        self.refuse(verb, UNSUPPORTED_OBJECTS)?;
        Err(self.unexpected())
    }

    fn kind(&mut self, verb: &str) -> Result<&'static str> {
        self.refuse(verb, &["operator class", "operator family"])?;
        KINDS
            .into_iter()
            .chain(ROUTINE_KINDS)
            .chain(AUXILIARY_KINDS)
            .find(|kind| self.take(kind))
            .map_or_else(|| self.unknown_object(verb), Ok)
    }

    pub(super) fn table_name(&mut self) -> Result<Name> {
        self.table_and_only().map(|table| table.name)
    }

    fn table_and_only(&mut self) -> Result<ObjectName> {
        if !self.sees("only") && !self.sees_identifier() {
            return Err(self.unexpected());
        }
        let ast::TableRef { name, only, .. } = self.table_ref()?;
        Ok(ObjectName { only, ..relation_name(name.parts, &self.context.database)?.into() })
    }

    pub(super) fn cascade(&mut self) -> bool {
        self.choose([("cascade", true), ("restrict", false)]).unwrap_or(false)
    }

    pub(super) fn persistence(&mut self) -> Option<Persistence> {
        self.choose([("global", ()), ("local", ())]);
        let temporary = Persistence::Temporary(OnCommit::PreserveRows);
        self.choose([("temporary", temporary), ("temp", temporary), ("unlogged", Persistence::Unlogged)])
    }

    fn create(&mut self) -> Result<Ddl> {
        let (or_replace, persistence) = (self.take("or replace"), self.persistence());
        let new = |reader: &mut Self| {
            let (if_not_exists, name) = (reader.take("if not exists"), reader.name()?);
            Ok::<_, Error>(New { if_not_exists, persistence: persistence.unwrap_or_default(), ..New::named(name) })
        };
        if let Some(routine) = self.create_routine(or_replace)? {
            Ok(routine)
        } else if let Some(is_constraint) = self.choose([("trigger", false), ("constraint trigger", true)]) {
            self.create_trigger(or_replace, is_constraint)
        } else if let Some(is_recursive) = self.choose([("view", false), ("recursive view", true)]) {
            new(self).and_then(|new| self.create_view(new, or_replace, is_recursive))
        } else if self.take("rule") {
            self.create_rule(or_replace)
        } else if self.take("procedural language plpgsql") || self.take("language plpgsql") {
            Ok(Ddl::CreateLanguage { or_replace })
        } else if or_replace {
            self.unknown_object("CREATE")
        } else if self.take("table") {
            new(self).and_then(|new| self.create_table(new))
        } else if self.take("sequence") {
            Ok(Ddl::CreateSequence { new: new(self)?, options: self.sequence_options()? })
        } else if persistence.is_some() {
            self.unknown_object("CREATE")
        } else if self.take("materialized view") {
            let (mut new, columns) = (new(self)?, self.optional_list(Self::identifier)?);
            self.take("using heap");
            new.parameters = self.storage_parameters("table")?;
            self.expect("as")?;
            Ok(Ddl::CreateMaterializedView {
                new,
                columns,
                query: self.text_of(Self::query)?,
                with_data: self.wants_data(),
            })
        } else if let Some(unique) = self.choose([("index", false), ("unique index", true)]) {
            self.create_index(unique)
        } else if self.take("schema") {
            let if_not_exists = self.take("if not exists");
            let name = (!self.sees("authorization")).then(|| self.identifier()).transpose()?;
            let owner = self.take("authorization").then(|| self.role_spec()).transpose()?;
            let (mut elements, mut qualifiers) = (Vec::new(), Vec::new());
            while self.sees("create") || self.sees("grant") {
                let read = |reader: &mut Self| {
                    if reader.sees("grant") {
                        reader.access_command().map(|_| None)
                    } else {
                        reader.nested(Self::ddl).map(Some)
                    }
                };
                let (element, tokens) = self.with_tokens(read)?;
                let (rank, name) = match element {
                    Some(Ddl::CreateSequence { new, .. }) => (0, new.name),
                    Some(Ddl::CreateTable { new, .. }) => (1, new.name),
                    Some(Ddl::CreateView { new, .. }) => (2, new.name),
                    Some(Ddl::CreateIndex { table, .. }) => (3, table.name),
                    Some(Ddl::CreateTrigger(spec)) => (4, spec.relation),
                    _ => (5, Name::bare("")),
                };
                qualifiers.extend(name.schema);
                elements.push((rank, self.text_at(tokens)));
            }
            // As in PostgreSQL, one may name another that comes later, if that is of an earlier kind.
            elements.sort_by_key(|(rank, _)| *rank);
            if if_not_exists && !elements.is_empty() {
                bail!(FEATURE_NOT_SUPPORTED, "CREATE SCHEMA IF NOT EXISTS cannot include schema elements");
            }
            Ok(Ddl::CreateSchema {
                name,
                if_not_exists,
                owner,
                elements: elements.into_iter().map(|(_, text)| text).collect(),
                qualifiers,
            })
        } else if self.take("policy") {
            self.policy("create")
        } else if self.take("extension") {
            self.create_extension()
        } else if let Some(kind) = AUXILIARY_KINDS.into_iter().find(|kind| self.take(kind)) {
            self.create_auxiliary(kind)
        } else if self.take("type") {
            self.create_type()
        } else if self.take("domain") {
            self.create_domain()
        } else {
            self.unknown_object("CREATE")
        }
    }

    fn create_extension(&mut self) -> Result<Ddl> {
        let mut spec = ExtensionSpec {
            if_not_exists: self.take("if not exists"),
            name: self.identifier()?,
            ..ExtensionSpec::default()
        };
        self.take("with");
        loop {
            if self.take("schema") {
                spec.schema = Some(self.identifier()?);
            } else if self.take("version") {
                spec.version = Some(self.option_value()?);
            } else if self.take("cascade") {
                spec.cascade = true;
            } else {
                return Ok(Ddl::CreateExtension(spec));
            }
        }
    }

    fn alter_extension(&mut self) -> Result<Ddl> {
        let name = self.identifier()?;
        let change = if self.take("set schema") {
            ExtensionChange::SetSchema(self.identifier()?)
        } else if self.take("update") {
            ExtensionChange::Update(self.take("to").then(|| self.option_value()).transpose()?)
        } else {
            let is_added = self.choose([("add", true), ("drop", false)]).ok_or_else(|| self.unexpected())?;
            let kind = self.kind("ALTER EXTENSION with")?;
            ExtensionChange::Member { is_added, kind, name: self.object_name(kind)? }
        };
        Ok(Ddl::AlterExtension { name, change })
    }

    fn wants_data(&mut self) -> bool {
        self.choose([("with data", true), ("with no data", false)]).unwrap_or(true)
    }

    fn sequence_options(&mut self) -> Result<SequenceSpec> {
        let mut spec = SequenceSpec::default();
        while self.sequence_option(&mut spec)? {}
        Ok(spec)
    }

    /// Whether one came next.
    fn sequence_option(&mut self, spec: &mut SequenceSpec) -> Result<bool> {
        if self.take("as") {
            spec.ty = Some(self.type_name()?);
        } else if self.take("increment by") || self.take("increment") {
            spec.increment = Some(self.integer()?);
        } else if self.take("start with") || self.take("start") {
            spec.start = Some(self.integer()?);
        } else if let Some(is_given) = self.choose([("minvalue", true), ("no minvalue", false)]) {
            spec.min = Some(is_given.then(|| self.integer()).transpose()?);
        } else if let Some(is_given) = self.choose([("maxvalue", true), ("no maxvalue", false)]) {
            spec.max = Some(is_given.then(|| self.integer()).transpose()?);
        } else if let Some(cycle) = self.choose([("cycle", true), ("no cycle", false)]) {
            spec.cycle = Some(cycle);
        } else if self.take("cache") {
            spec.cache = Some(self.integer()?);
        } else if self.take("restart") {
            spec.restart = Some((self.take("with") || self.sees_integer()).then(|| self.integer()).transpose()?);
        } else if self.take("owned by") {
            spec.owned_by = Some((!self.take("none")).then(|| self.column_name()).transpose()?);
        } else if self.take("sequence name") {
            spec.name = Some(self.name()?);
        } else {
            return Ok(false);
        }
        Ok(true)
    }

    /// A relation and one of its columns, joined by a dot.
    fn column_name(&mut self) -> Result<(Name, String)> {
        let mut parts = self.dotted()?;
        match parts.pop() {
            Some(column) if !parts.is_empty() => Ok((relation_name(parts, &self.context.database)?, column)),
            _ => bail!(SYNTAX_ERROR, "column name must be qualified"),
        }
    }

    fn alter(&mut self) -> Result<Ddl> {
        if let Some(is_rule) = self.choose([("trigger", false), ("rule", true)]) {
            return self.change_trigger(is_rule, false);
        } else if self.take("extension") {
            return self.alter_extension();
        } else if self.take("procedural language plpgsql owner to") || self.take("language plpgsql owner to") {
            return self.role_spec().map(|_| Ddl::AlterLanguage);
        } else if self.take("policy") {
            return self.policy("alter");
        }
        let kind = self.kind("ALTER")?;
        let (if_exists, name) = (self.take("if exists"), self.object_name(kind)?);
        let change = if self.take("rename to") {
            ObjectChange::Rename(self.identifier()?)
        } else if self.take("set schema") {
            ObjectChange::SetSchema(self.identifier()?)
        } else {
            match kind {
                "view" => ObjectChange::Table(self.list(Self::view_change)?),
                "table" | "materialized view" => ObjectChange::Table(self.list(Self::table_change)?),
                _ if self.take("owner to") => ObjectChange::SetOwner(self.role_spec()?),
                "sequence" if !self.at_end() => {
                    self.refuse("ALTER SEQUENCE with", &["set logged", "set unlogged"])?;
                    ObjectChange::Sequence(Box::new(self.sequence_options()?))
                }
                "type"
                    if ["add", "drop", "alter", "rename"]
                        .iter()
                        .any(|verb| self.sees(&format!("{verb} attribute"))) =>
                {
                    ObjectChange::Table(self.list(Self::attribute_change)?)
                }
                "function" | "procedure" | "routine" if !self.at_end() => {
                    ObjectChange::Routine(self.routine_options()?)
                }
                "type" => ObjectChange::Type(self.enum_change()?),
                "domain" => ObjectChange::Type(self.domain_change()?),
                "index" if self.take("attach partition") => ObjectChange::AttachIndex(self.name()?),
                "index" if let Some(changes) = self.parameter_changes(None)? => {
                    ObjectChange::Table(vec![TableChange::Tune(TuningChange::Parameters(changes))])
                }
                "index" if self.take_default_tablespace("set tablespace") => ObjectChange::Table(Vec::new()),
                "index" => return Err(Error::unsupported("this form of ALTER INDEX")),
                _ if AUXILIARY_KINDS.contains(&kind) => ObjectChange::Auxiliary(self.auxiliary_change(kind)?),
                _ => return Err(self.unexpected()),
            }
        };
        Ok(Ddl::Alter { kind, name, if_exists, change })
    }

    fn drop(&mut self) -> Result<Ddl> {
        if let Some(is_rule) = self.choose([("trigger", false), ("rule", true)]) {
            return self.change_trigger(is_rule, true);
        } else if self.take("policy") {
            return self.policy("drop");
        } else if self.take("extension") {
            return Ok(Ddl::DropExtension {
                if_exists: self.take("if exists"),
                names: self.list(Self::identifier)?,
                cascade: self.cascade(),
            });
        }
        if let Some(tag) = ABSENT_KINDS.into_iter().find(|tag| self.take(&tag["DROP ".len()..])) {
            let (if_exists, name) = (self.take("if exists"), self.name()?);
            let method = self.take("using").then(|| self.word()).transpose()?;
            self.cascade();
            return Ok(Ddl::DropAbsent { tag, name, if_exists, method });
        }
        let kind = self.kind("DROP")?;
        // Dropping an index never waits for readers.
        _ = kind == "index" && self.take("concurrently");
        Ok(Ddl::Drop {
            kind,
            if_exists: self.take("if exists"),
            names: self.list(|reader| reader.object_name(kind))?,
            cascade: self.cascade(),
        })
    }

    fn truncate(&mut self) -> Result<Ddl> {
        self.take("table");
        let tables = self.list(Self::table_and_only)?;
        let restart_identity = self.choose([("restart identity", true), ("continue identity", false)]).unwrap_or(false);
        Ok(Ddl::Truncate { tables, restart_identity, cascade: self.cascade() })
    }

    fn refresh(&mut self) -> Result<Ddl> {
        // Readers never wait for a refresh.
        self.take("concurrently");
        Ok(Ddl::Refresh { name: self.name()?, with_data: self.wants_data() })
    }

    fn comment(&mut self) -> Result<Ddl> {
        if self.take("extension") {
            return Ok(Ddl::CommentOnExtension { name: self.identifier()?, text: self.comment_text()? });
        }
        let (kind, name, part) = if self.take("column") {
            self.column_name().map(|(name, column)| ("table", name.into(), Some(Part::Column(column))))?
        } else if let Some(part) =
            self.choose([("trigger", Part::Trigger as fn(_) -> _), ("rule", Part::Rule), ("policy", Part::Policy)])
        {
            let trigger = Some(part(self.identifier()?));
            self.expect("on")?;
            ("table", self.name()?.into(), trigger)
        } else if self.take("constraint") {
            let constraint = Some(Part::Constraint(self.identifier()?));
            self.expect("on")?;
            (if self.take("domain") { "domain" } else { "table" }, self.name()?.into(), constraint)
        } else {
            let kind = self.kind("COMMENT ON")?;
            (kind, self.object_name(kind)?, None)
        };
        Ok(Ddl::Comment { kind, name, part, text: self.comment_text()? })
    }

    pub(super) fn comment_text(&mut self) -> Result<Option<String>> {
        self.expect("is")?;
        Ok((!self.take("null")).then(|| self.string()).transpose()?.filter(|text| !text.is_empty()))
    }
}

/// SELECT INTO, as the CREATE TABLE AS that it means.
pub(super) fn select_into(statement: &mut ast::Statement, database: &str) -> Result<Option<Ddl>> {
    let ast::Statement::Query(query) = statement else { return Ok(None) };
    let mut first = &mut query.body;
    let into = loop {
        match first {
            ast::Body::SetOperation { left, .. } => first = left,
            ast::Body::Query(inner) => first = &mut inner.body,
            ast::Body::Select(select) => break select.into.take(),
            ast::Body::Values(_) => break None,
        }
    };
    let Some((name, persistence)) = into else { return Ok(None) };
    let new = New { persistence, ..New::named(relation_name(name.parts, database)?) };
    Ok(Some(Ddl::CreateTableAs { new, columns: Vec::new(), query: query.clone(), with_data: true }))
}
