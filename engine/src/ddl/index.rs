//! Making indexes.

use std::sync::Arc;

use minuet_catalog::{
    Index, IndexKey, IndexMethod, IndexRole, IndexState, KeyOptions, Oid, OperatorClass, Structure, Table, Tuning,
};
use minuet_planner::RowRules;
use minuet_planner::bind::Definition;
use minuet_planner::syntax::{IndexSpec, KeySpec, KeyText};
use minuet_types::terms::TermKind;
use minuet_types::{COLLATOR_VERSION, Result, Type, bail, error};

use super::Change;
use super::constraint::{columns_read, distinct_columns, key_column, require_room_for};

const MAX_INDEX_COLUMNS: usize = 32;

impl Change<'_> {
    pub(super) fn create_index(
        &mut self,
        table: &Table,
        name: Option<&str>,
        unique: bool,
        spec: &IndexSpec,
    ) -> Result<()> {
        self.add_index(table, name, if unique { IndexRole::Unique } else { IndexRole::Plain }, spec).map(drop)
    }

    pub(super) fn add_index(
        &mut self,
        table: &Table,
        name: Option<&str>,
        role: IndexRole,
        spec: &IndexSpec,
    ) -> Result<Oid> {
        let index = self.define_index(table, name, role, spec)?;
        let oid = index.oid;
        self.build(table, table.clone(), index).map(|()| oid)
    }

    pub(super) fn define_index(
        &self,
        table: &Table,
        name: Option<&str>,
        role: IndexRole,
        spec: &IndexSpec,
    ) -> Result<Index> {
        require_room_for(table, role)?;
        if !self.has_extension(spec.method.extension()) {
            bail!(UNDEFINED_OBJECT, "access method \"{}\" does not exist", spec.method.name());
        }
        check_method(role, spec)?;
        if spec.keys.len() + spec.included.len() > MAX_INDEX_COLUMNS {
            bail!(TOO_MANY_COLUMNS, "cannot use more than {MAX_INDEX_COLUMNS} columns in an index");
        }
        let (mut keys, mut expressions, mut names) = (Vec::new(), Vec::new(), Vec::new());
        for key in &spec.keys {
            let (name, column) = match &key.source {
                KeyText::Column(name) => (name, Some(key_column(table, name)?)),
                KeyText::Expression(sql, name) => {
                    expressions.push((self.store(sql, Definition::IndexPart(table))?, Type::UNKNOWN));
                    (name, None)
                }
            };
            names.push(name.as_str());
            keys.push(IndexKey { column, descending: key.descending, nulls_first: key.nulls_first });
        }
        if !matches!(role, IndexRole::Unique | IndexRole::Plain | IndexRole::Exclusion(_)) {
            distinct_columns(table, &names)?;
        }
        names.extend(spec.included.iter().map(String::as_str));
        let mut index = Index {
            oid: self.editor.new_oid()?,
            name: match name {
                Some(name) => self.require_free(table.schema, name).map(|()| name.to_owned())?,
                None => self.index_name(table, role, &names),
            },
            role,
            storage: self.new_storage()?,
            keys,
            expressions,
            predicate: spec.predicate.as_ref().map(|sql| self.store(sql, Definition::IndexPart(table))).transpose()?,
            reads: Vec::new(),
            included: spec.included.iter().map(|name| key_column(table, name)).collect::<Result<_>>()?,
            nulls_clash: spec.nulls_clash,
            state: IndexState::Valid,
            method: spec.method,
            structure: Structure::Ordered,
            key_options: Vec::new(),
            collator: None,
            tuning: Tuning::of(&spec.parameters),
        };
        super::partition::require_partition_key(table, &index)?;
        self.type_expressions(table, &mut index)?;
        let options =
            spec.keys.iter().zip(index.key_sources(table)).map(|(key, (_, ty))| self.key_options(spec.method, key, ty));
        let options: Vec<KeyOptions> = options.collect::<Result<_>>()?;
        if options.iter().any(|each| *each != KeyOptions::default()) {
            index.key_options = options;
        }
        self.analyzed(table, index).inspect(|index| self.announce_stand_in(index))
    }

    /// Adds the index to `new`, which is `old` but for its indexes.
    pub(super) fn build(&mut self, old: &Table, mut new: Table, index: Index) -> Result<()> {
        let index = Arc::new(index);
        index.columns().filter(|_| index.is_primary()).for_each(|column| new.columns[column].not_null = true);
        if let IndexRole::Deferrable { .. } = index.role {
            self.rows().verify_columns(&new, RowRules::default())?;
        } else if index.role == IndexRole::PrimaryKey {
            new.indexes.insert(0, index);
            return self.rewrite(old, new, None);
        }
        new.indexes.push(index.clone());
        self.rows().build_index(&new, self.binder().rules(self.catalog(), &new)?, index.oid)?;
        self.editor.put_table(new).map(drop)
    }

    /// An index of `old`, with its expressions bound again for `new`, whose columns have the same names.
    pub(super) fn rebound_index(&self, old: &Table, new: &Table, index: &Index) -> Result<Index> {
        let mut index = index.clone();
        for sql in index.sql_mut() {
            *sql = self.store(&self.print(sql, self.catalog(), old)?, Definition::IndexPart(new))?;
        }
        self.analyzed(new, index)
    }

    /// Gives the index the types of its expressions, and the columns that they read.
    fn type_expressions(&self, table: &Table, index: &mut Index) -> Result<()> {
        let parts = self.binder().index_definition(self.catalog(), table, index)?.exprs;
        index.expressions.iter_mut().zip(&parts).for_each(|((_, ty), part)| *ty = part.ty);
        index.reads = columns_read(&parts);
        Ok(())
    }

    /// The index with all that follows from the types of its keys.
    pub(super) fn analyzed(&self, table: &Table, mut index: Index) -> Result<Index> {
        self.type_expressions(table, &mut index)?;
        index.structure = self.structure(table, &index)?;
        let needs_collator = index.stored_types(table).any(Type::needs_collator);
        index.collator = needs_collator.then(|| COLLATOR_VERSION.to_owned());
        Ok(index)
    }

    pub(super) fn index_name(&self, table: &Table, role: IndexRole, keys: &[&str]) -> String {
        self.default_name(table, if role.suffix() == "pkey" { &[] } else { keys }, role.suffix())
    }

    /// `ty` is that of the key's column or expression.
    fn key_options(&self, method: IndexMethod, key: &KeySpec, ty: Type) -> Result<KeyOptions> {
        let collation =
            key.collation.as_ref().map(|name| self.binder().collated(ty, name)).transpose()?.map(|ty| ty.collation);
        let mut options = KeyOptions {
            collation: collation.filter(|own| *own != ty.collation),
            operator: key.operator.clone(),
            ..KeyOptions::default()
        };
        if let Some((name, parameters)) = &key.class {
            let Some(class) =
                OperatorClass::named(method, &name.name).filter(|class| self.has_extension(class.extension))
            else {
                bail!(
                    UNDEFINED_OBJECT,
                    "operator class \"{name}\" does not exist for access method \"{}\"",
                    method.name()
                )
            };
            let is_default = OperatorClass::default_for(method, ty).is_some_and(|default| default.oid == class.oid);
            (options.class, options.class_parameters) =
                ((!is_default || !parameters.is_empty()).then(|| class.name.clone()), parameters.clone());
        }
        Ok(options)
    }

    fn has_extension(&self, name: Option<&str>) -> bool {
        let has = |catalog: &minuet_catalog::Catalog| catalog.extensions().any(|(_, each)| Some(&*each.name) == name);
        name.is_none()
            || has(self.catalog())
            || self.is_temporary() && self.context.names.peek_home().is_ok_and(|home| has(&home))
    }

    /// What serves the index's method for keys of these types.
    fn structure(&self, table: &Table, index: &Index) -> Result<Structure> {
        let (mut kinds, mut has_order) = (Vec::new(), true);
        for (key, (_, ty)) in index.key_sources(table).enumerate() {
            let class = index.operator_class(key, ty).filter(|class| self.has_extension(class.extension));
            let is_comparable = ty.is_comparable() && ty.category() != 'P';
            match class {
                Some(class) if !class.accepts(ty) => {
                    bail!(DATATYPE_MISMATCH, "operator class \"{}\" does not accept data type {ty}", class.name)
                }
                Some(class)
                    if is_comparable
                        || !(matches!(index.method, IndexMethod::Btree | IndexMethod::Hash)
                            || class.terms == Some(TermKind::Elements)) =>
                {
                    kinds.push(class.terms)
                }
                None if is_comparable
                    && ty.is_record()
                    && matches!(index.method, IndexMethod::Btree | IndexMethod::Hash) =>
                {
                    kinds.push(Some(TermKind::Whole))
                }
                _ => {
                    return Err(error!(
                        UNDEFINED_OBJECT,
                        "data type {ty} has no default operator class for access method \"{}\"",
                        index.method.name()
                    ));
                }
            }
            has_order &= is_comparable;
        }
        Ok(match index.method {
            IndexMethod::Btree if index.is_exclusion() => Structure::Inverted(vec![Some(TermKind::Whole); kinds.len()]),
            IndexMethod::Btree | IndexMethod::Brin if has_order => Structure::Ordered,
            _ => Structure::Inverted(kinds),
        })
    }

    /// Says so if the index is not what its method would make it.
    fn announce_stand_in(&self, index: &Index) {
        let (name, method) = (&index.name, index.method.name());
        let notice = match &index.structure {
            Structure::Ordered if index.method != IndexMethod::Btree => {
                format!("{method} index \"{name}\" is stored as a B-tree")
            }
            Structure::Inverted(kinds) if kinds.iter().all(Option::is_none) => {
                format!("{method} index \"{name}\" stores nothing: its searches scan the table")
            }
            _ => return,
        };
        self.context.notice(error!(SUCCESSFUL_COMPLETION, "{notice}"));
    }
}

/// What PostgreSQL's methods cannot do is refused too, so that the definition loads there.
fn check_method(role: IndexRole, spec: &IndexSpec) -> Result<()> {
    use IndexMethod::*;
    let is_exclusion = matches!(role, IndexRole::Exclusion(_));
    let lacks = [
        ("unique indexes", role != IndexRole::Plain && !is_exclusion && spec.method != Btree),
        ("included columns", !spec.included.is_empty() && !matches!(spec.method, Btree | Gist | SpGist)),
        ("multicolumn indexes", spec.keys.len() > 1 && matches!(spec.method, Hash | SpGist | Hnsw | IvfFlat)),
        ("exclusion constraints", is_exclusion && !matches!(spec.method, Btree | Hash | Gist | SpGist)),
        ("ASC/DESC options", spec.method != Btree && spec.keys.iter().any(|key| key.descending || key.nulls_first)),
    ];
    match lacks.into_iter().find(|(_, is_asked)| *is_asked) {
        Some((feature, _)) => {
            bail!(FEATURE_NOT_SUPPORTED, "access method \"{}\" does not support {feature}", spec.method.name())
        }
        None => Ok(()),
    }
}
