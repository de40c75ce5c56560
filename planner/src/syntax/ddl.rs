//! CREATE, ALTER, DROP and TRUNCATE.

use minuet_catalog::Name;
use minuet_types::{Error, Result};
use sqlparser::tokenizer::Token;

use super::reader::Reader;
use super::{Ddl, KeySpec, SequenceSpec};

const RELATION_KINDS: [(&str, &str); 4] =
    [("table", "table"), ("view", "view"), ("index", "index"), ("sequence", "sequence")];
const UNSUPPORTED_OBJECTS: &[&str] = &[
    "access method",
    "aggregate",
    "cast",
    "collation",
    "constraint trigger",
    "conversion",
    "database",
    "default privileges",
    "domain",
    "event trigger",
    "extension",
    "foreign",
    "function",
    "global",
    "group",
    "language",
    "local",
    "materialized view",
    "operator",
    "owned",
    "policy",
    "procedure",
    "publication",
    "recursive view",
    "role",
    "routine",
    "rule",
    "schema",
    "server",
    "statistics",
    "subscription",
    "system",
    "tablespace",
    "temp",
    "temporary",
    "text search",
    "trigger",
    "type",
    "unlogged",
    "user",
];

impl Reader<'_> {
    pub(super) fn ddl(&mut self) -> Result<Ddl> {
        let read = self.choose([
            ("create", Self::create as fn(&mut Self) -> _),
            ("alter", Self::alter),
            ("drop", Self::drop),
            ("truncate", Self::truncate),
        ]);
        read.ok_or_else(|| self.unexpected())?(self)
    }

    fn unknown_object<T>(&self, verb: &str) -> Result<T> {
        self.refuse(verb, UNSUPPORTED_OBJECTS)?;
        Err(self.unexpected())
    }

    /// No table has descendants, so ONLY changes nothing.
    pub(super) fn table_name(&mut self) -> Result<Name> {
        self.take("only");
        self.name()
    }

    pub(super) fn cascade(&mut self) -> bool {
        self.choose([("cascade", true), ("restrict", false)]).unwrap_or(false)
    }

    fn create(&mut self) -> Result<Ddl> {
        let or_replace = self.take("or replace");
        if self.take("view") {
            let (name, columns) = (self.name()?, self.optional_list(Self::identifier)?);
            self.refuse("CREATE VIEW", &["with"])?;
            self.expect("as")?;
            let query = self.text_of(Self::query)?;
            self.refuse("CREATE VIEW", &["with check option", "with local", "with cascaded"])?;
            Ok(Ddl::CreateView { name, or_replace, columns, query })
        } else if or_replace {
            self.unknown_object("CREATE")
        } else if self.take("table") {
            self.create_table()
        } else if let Some(unique) = self.choose([("index", false), ("unique index", true)]) {
            self.create_index(unique)
        } else if self.take("schema") {
            let if_not_exists = self.take("if not exists");
            self.refuse("CREATE SCHEMA", &["authorization"])?;
            let name = self.identifier()?;
            self.refuse("CREATE SCHEMA", &["authorization", "create"])?;
            Ok(Ddl::CreateSchema { name, if_not_exists })
        } else if self.take("sequence") {
            let if_not_exists = self.take("if not exists");
            Ok(Ddl::CreateSequence { if_not_exists, name: self.name()?, options: self.sequence_options()? })
        } else {
            self.unknown_object("CREATE")
        }
    }

    fn create_index(&mut self, unique: bool) -> Result<Ddl> {
        self.refuse("CREATE INDEX", &["concurrently"])?;
        let if_not_exists = self.take("if not exists");
        let name = (!self.sees("on")).then(|| self.identifier()).transpose()?;
        self.expect("on")?;
        let table = self.table_name()?;
        if self.take("using") && !self.take("btree") {
            return Err(Error::unsupported(format!("index method \"{}\"", self.word()?)));
        }
        let keys = self.parenthesized(|reader| reader.list(Self::index_key))?;
        self.index_options()?;
        self.refuse("CREATE INDEX with", &["where"])?;
        Ok(Ddl::CreateIndex { name, if_not_exists, table, unique, keys })
    }

    fn index_key(&mut self) -> Result<KeySpec> {
        if self.sees_parenthesis() || *self.peek(1) == Token::LParen {
            return Err(Error::unsupported("an index on an expression"));
        }
        let column = self.identifier()?;
        self.collation()?;
        // Text already sorts by code point, which is what these operator classes ask for.
        self.choose([("text_pattern_ops", ()), ("varchar_pattern_ops", ()), ("bpchar_pattern_ops", ())]);
        let descending = self.choose([("asc", false), ("desc", true)]).unwrap_or(false);
        let nulls_first = self.choose([("nulls first", true), ("nulls last", false)]).unwrap_or(descending);
        Ok(KeySpec { column, descending, nulls_first })
    }

    pub(super) fn sequence_options(&mut self) -> Result<SequenceSpec> {
        let mut spec = SequenceSpec::default();
        loop {
            if self.take("as") {
                spec.ty = Some(self.data_type()?);
            } else if self.take("increment by") || self.take("increment") {
                spec.increment = Some(self.integer()?);
            } else if self.take("start with") || self.take("start") {
                spec.start = Some(self.integer()?);
            } else if self.take("minvalue") {
                spec.min = Some(self.integer()?);
            } else if self.take("maxvalue") {
                spec.max = Some(self.integer()?);
            } else if let Some(cycle) = self.choose([("cycle", true), ("no cycle", false)]) {
                spec.cycle = cycle;
            } else if self.take("cache") {
                if self.integer()? != 1 {
                    return Err(Error::unsupported("a sequence CACHE other than 1"));
                }
            } else if !self.take("no minvalue") && !self.take("no maxvalue") {
                self.refuse("the sequence option", &["owned by", "restart", "sequence name"])?;
                return Ok(spec);
            }
        }
    }

    fn alter(&mut self) -> Result<Ddl> {
        let Some(kind) = self.choose(RELATION_KINDS) else { return self.unknown_object("ALTER") };
        let (if_exists, name) = (self.take("if exists"), self.table_name()?);
        if self.take("rename to") {
            Ok(Ddl::Rename { kind, name, if_exists, to: self.identifier()? })
        } else if kind == "table" {
            Ok(Ddl::AlterTable { name, if_exists, changes: self.list(Self::table_change)? })
        } else {
            Err(Error::unsupported(format!("ALTER {}, other than RENAME TO,", kind.to_uppercase())))
        }
    }

    fn drop(&mut self) -> Result<Ddl> {
        if self.take("schema") {
            let if_exists = self.take("if exists");
            return Ok(Ddl::DropSchema { if_exists, names: self.list(Self::identifier)?, cascade: self.cascade() });
        }
        let Some(kind) = self.choose(RELATION_KINDS) else { return self.unknown_object("DROP") };
        self.refuse("DROP INDEX", &["concurrently"])?;
        Ok(Ddl::Drop {
            kind,
            if_exists: self.take("if exists"),
            names: self.list(Self::name)?,
            cascade: self.cascade(),
        })
    }

    fn truncate(&mut self) -> Result<Ddl> {
        self.take("table");
        let tables = self.list(Self::table_name)?;
        let restart_identity = self.choose([("restart identity", true), ("continue identity", false)]).unwrap_or(false);
        Ok(Ddl::Truncate { tables, restart_identity, cascade: self.cascade() })
    }
}
