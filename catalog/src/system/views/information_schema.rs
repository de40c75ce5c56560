//! The SQL standard's views. They show only the relations on which the session has some privilege.

use std::sync::Arc;

use minuet_types::{Base, Collation, Result, Type};

use super::constraints::constraints;
use super::types::domain_default;
use crate::access::{Grant, PUBLIC, Privileges};
use crate::system::auxiliary::ListedAuxiliary;
use crate::system::class::{Attribute, Class, attribute_number};
use crate::system::constraint::{Constraint, Rule};
use crate::system::datatype::ListedType;
use crate::system::origin::{ListedSchema, Origin};
use crate::system::spelling::{self, referential_action};
use crate::system::{Context, acl, view_text};
use crate::{COLLATION, ColumnDefault, Deferral, Relation, Sequence, Table};

const MAX_CHARACTER_BYTES: i64 = 4;
const MAX_STRING_BYTES: i64 = 1 << 30;

views! {
    13382 information_schema.schemata(context) for schema in ListedSchema::all(context)? => {
        catalog_name: NAME = context.database, schema_name: NAME = &*schema.name,
        schema_owner: NAME = acl::role_name(context, schema.rights.owner)?,
        default_character_set_catalog: NAME, default_character_set_schema: NAME, default_character_set_name: NAME,
        sql_path: VARCHAR,
    }
    13425 information_schema.tables(context) for class in accessible(context, "rv")? => {
        table_catalog: NAME = context.database, table_schema: NAME = class.schema_name(),
        table_name: NAME = class.name(),
        table_type: VARCHAR = match (class.kind(), class.persistence(context)) {
            (_, "t") => "LOCAL TEMPORARY",
            ("r" | "p", _) => "BASE TABLE",
            _ => "VIEW",
        },
        self_referencing_column_name: NAME, reference_generation: VARCHAR,
        user_defined_type_catalog: NAME, user_defined_type_schema: NAME, user_defined_type_name: NAME,
        is_insertable_into: VARCHAR = yes_or_no(class.is_writable()),
        is_typed: VARCHAR = yes_or_no(class.typed_by()? != 0), commit_action: VARCHAR,
    }
    13483 information_schema.views(context) for class in accessible(context, "v")? => {
        table_catalog: NAME = context.database, table_schema: NAME = class.schema_name(),
        table_name: NAME = class.name(),
        view_definition: VARCHAR = view_text::definition(context, &class)?,
        check_option: VARCHAR = class.view_options().check.map_or("NONE", crate::CheckOption::keyword),
        is_updatable: VARCHAR = "NO", is_insertable_into: VARCHAR = "NO",
        is_trigger_updatable: VARCHAR = "NO", is_trigger_deletable: VARCHAR = "NO",
        is_trigger_insertable_into: VARCHAR = "NO",
    }
    13295 information_schema.columns(context) for ListedColumn { ty, domain, identity, each } in columns(context)? => {
        table_catalog: NAME = context.database,
        table_schema: NAME = each.class.schema_name(),
        table_name: NAME = each.class.name(),
        column_name: NAME = &*each.column.name,
        ordinal_position: INT4 = attribute_number(each.position),
        column_default: VARCHAR = spelling::default(context, &each)?.filter(|_| each.column.generation().is_none()),
        is_nullable: VARCHAR = yes_or_no(
            !each.column.not_null && !domain.as_ref().and_then(ListedType::domain).is_some_and(|domain| domain.not_null)
        ),
        data_type: VARCHAR = data_type(ty),
        character_maximum_length: INT4 = ty.scalar().and(ty.max_length()).map(|length| length as i64),
        character_octet_length: INT4 = octet_length(ty),
        numeric_precision: INT4 = Digits::of(ty).precision,
        numeric_precision_radix: INT4 = Digits::of(ty).radix,
        numeric_scale: INT4 = Digits::of(ty).scale,
        datetime_precision: INT4 = datetime_precision(ty), interval_type: VARCHAR = interval_type(ty),
        interval_precision: INT4,
        character_set_catalog: NAME, character_set_schema: NAME, character_set_name: NAME,
        collation_catalog: NAME = own_collation(ty).map(|_| context.database),
        collation_schema: NAME = own_collation(ty).map(|own| collation_schema(context, own)).transpose()?.flatten(),
        collation_name: NAME = own_collation(ty).map(Collation::name),
        domain_catalog: NAME = domain.as_ref().map(|_| context.database),
        domain_schema: NAME = domain.as_ref().map(ListedType::schema_name),
        domain_name: NAME = domain.as_ref().map(ListedType::name),
        udt_catalog: NAME = context.database, udt_schema: NAME = type_schema(context, ty)?, udt_name: NAME = ty.typname(),
        scope_catalog: NAME, scope_schema: NAME, scope_name: NAME, maximum_cardinality: INT4,
        dtd_identifier: NAME = attribute_number(each.position).to_string(),
        is_self_referencing: VARCHAR = "NO",
        is_identity: VARCHAR = yes_or_no(identity.is_some()),
        identity_generation: VARCHAR = identity.as_ref().map(|identity| identity.generation),
        identity_start: VARCHAR = identity.as_ref().map(|identity| identity.sequence.start.to_string()),
        identity_increment: VARCHAR = identity.as_ref().map(|identity| identity.sequence.increment.to_string()),
        identity_maximum: VARCHAR = identity.as_ref().map(|identity| identity.sequence.max.to_string()),
        identity_minimum: VARCHAR = identity.as_ref().map(|identity| identity.sequence.min.to_string()),
        identity_cycle: VARCHAR = yes_or_no(identity.as_ref().is_some_and(|identity| identity.sequence.cycle)),
        is_generated: VARCHAR = each.column.generation().map_or("NEVER", |_| "ALWAYS"),
        generation_expression: VARCHAR = spelling::default(context, &each)?.filter(|_| each.column.generation().is_some()),
        is_updatable: VARCHAR = yes_or_no(each.class.is_writable()),
    }
    13386 information_schema.sequences(context) for (origin, sequence) in sequences(context)? => {
        sequence_catalog: NAME = context.database, sequence_schema: NAME = origin.schema_name(sequence.schema),
        sequence_name: NAME = &*sequence.name, data_type: VARCHAR = sequence.ty.to_string(),
        numeric_precision: INT4 = Digits::of(sequence.ty).precision,
        numeric_precision_radix: INT4 = 2, numeric_scale: INT4 = 0,
        start_value: VARCHAR = sequence.start.to_string(), minimum_value: VARCHAR = sequence.min.to_string(),
        maximum_value: VARCHAR = sequence.max.to_string(), increment: VARCHAR = sequence.increment.to_string(),
        cycle_option: VARCHAR = yes_or_no(sequence.cycle),
    }
    13411 information_schema.table_constraints(context) for each in table_constraints(context)? => {
        constraint_catalog: NAME = context.database, constraint_schema: NAME = each.schema_name(),
        constraint_name: NAME = each.name(),
        table_catalog: NAME = context.database, table_schema: NAME = each.schema_name(),
        table_name: NAME = &*each.table.name,
        constraint_type: VARCHAR = each.kind().1,
        is_deferrable: VARCHAR = yes_or_no(each.deferral() != Deferral::Never),
        initially_deferred: VARCHAR = yes_or_no(each.deferral() == Deferral::Initially), enforced: VARCHAR = "YES",
        nulls_distinct: VARCHAR = each.index().filter(|_| each.kind().0 == "u").map(|index| yes_or_no(!index.nulls_clash)),
    }
    13329 information_schema.key_column_usage(context) for (each, place, position) in key_columns(context)? => {
        constraint_catalog: NAME = context.database, constraint_schema: NAME = each.schema_name(),
        constraint_name: NAME = each.name(),
        table_catalog: NAME = context.database, table_schema: NAME = each.schema_name(),
        table_name: NAME = &*each.table.name, column_name: NAME = &*each.table.columns[position].name,
        ordinal_position: INT4 = attribute_number(place),
        position_in_unique_constraint: INT4 = each.foreign_key().zip(each.index())
            .and_then(|(key, index)| index.columns().position(|column| column == key.parent_columns[place]))
            .map(attribute_number),
    }
    13339 information_schema.referential_constraints(context)
    for (key, each) in table_constraints(context)?
        .into_iter()
        .filter_map(|each| Some((each.foreign_key()?.clone(), each))) => {
        constraint_catalog: NAME = context.database, constraint_schema: NAME = each.schema_name(),
        constraint_name: NAME = each.name(),
        unique_constraint_catalog: NAME = context.database,
        unique_constraint_schema: NAME = each.origin.schema_name(each.origin.catalog.table(key.parent)?.schema),
        unique_constraint_name: NAME = each.index().filter(|index| index.is_constraint()).map(|index| &*index.name),
        match_option: VARCHAR = "NONE",
        update_rule: VARCHAR = referential_action(key.on_update).1,
        delete_rule: VARCHAR = referential_action(key.on_delete).1,
    }
    13300 information_schema.constraint_column_usage(context) for (each, table, position) in used_columns(context)? => {
        table_catalog: NAME = context.database, table_schema: NAME = each.origin.schema_name(table.schema),
        table_name: NAME = &*table.name, column_name: NAME = &*table.columns[position].name,
        constraint_catalog: NAME = context.database, constraint_schema: NAME = each.schema_name(),
        constraint_name: NAME = each.name(),
    }
    13260 information_schema.check_constraints(context)
    for row in constraints(context)?.into_iter().filter(|row| row.condition.is_some()) => {
        constraint_catalog: NAME = context.database, constraint_schema: NAME = row.schema_name,
        constraint_name: NAME = row.name, check_clause: VARCHAR = row.condition.map(|sql| format!("({sql})")),
    }
    13320 information_schema.domains(context)
    for (ty, each) in ListedType::all(context)?.filter(|each| each.domain().is_some()).map(|each| (each.ty, each)) => {
        domain_catalog: NAME = context.database, domain_schema: NAME = each.schema_name(), domain_name: NAME = each.name(),
        data_type: VARCHAR = data_type(ty),
        character_maximum_length: INT4 = ty.scalar().and(ty.max_length()).map(|length| length as i64),
        character_octet_length: INT4 = octet_length(ty),
        character_set_catalog: NAME, character_set_schema: NAME, character_set_name: NAME,
        collation_catalog: NAME, collation_schema: NAME, collation_name: NAME,
        numeric_precision: INT4 = Digits::of(ty).precision, numeric_precision_radix: INT4 = Digits::of(ty).radix,
        numeric_scale: INT4 = Digits::of(ty).scale, datetime_precision: INT4 = datetime_precision(ty),
        interval_type: VARCHAR = interval_type(ty), interval_precision: INT4,
        domain_default: VARCHAR = domain_default(context, &each)?,
        udt_catalog: NAME = context.database, udt_schema: NAME = type_schema(context, ty)?, udt_name: NAME = ty.typname(),
        scope_catalog: NAME, scope_schema: NAME, scope_name: NAME, maximum_cardinality: INT4, dtd_identifier: NAME = "1",
    }
    13250 information_schema.character_sets(context) for name in ["UTF8"] => {
        character_set_catalog: NAME, character_set_schema: NAME, character_set_name: NAME = name,
        character_repertoire: NAME = "UCS", form_of_use: NAME = name, default_collate_catalog: NAME = context.database,
        default_collate_schema: NAME, default_collate_name: NAME,
    }
    13416 information_schema.table_privileges(context) for (class, grant, privilege, keyword) in privileges(context)? => {
        grantor: NAME = acl::role_name(context, grant.grantor)?, grantee: NAME = grantee(context, &grant)?,
        table_catalog: NAME = context.database, table_schema: NAME = class.schema_name(),
        table_name: NAME = class.name(), privilege_type: VARCHAR = keyword,
        is_grantable: VARCHAR = yes_or_no(grant.grantable.contains(privilege) || grant.grantee == class.rights()?.owner),
        with_hierarchy: VARCHAR = yes_or_no(privilege == Privileges::SELECT),
    }
    13285 information_schema.column_privileges(context)
    for (each, grant, privilege, keyword) in column_privileges(context)? => {
        grantor: NAME = acl::role_name(context, grant.grantor)?, grantee: NAME = grantee(context, &grant)?,
        table_catalog: NAME = context.database, table_schema: NAME = each.class.schema_name(),
        table_name: NAME = each.class.name(), column_name: NAME = &*each.column.name, privilege_type: VARCHAR = keyword,
        is_grantable: VARCHAR = yes_or_no(grant.grantable.contains(privilege) || grant.grantee == each.class.rights()?.owner),
    }
    13421 information_schema.role_table_grants(context)
    for (class, grant, privilege, keyword) in privileges(context)?.into_iter().filter(|each| each.1.grantee != PUBLIC) => {
        grantor: NAME = acl::role_name(context, grant.grantor)?, grantee: NAME = grantee(context, &grant)?,
        table_catalog: NAME = context.database, table_schema: NAME = class.schema_name(),
        table_name: NAME = class.name(), privilege_type: VARCHAR = keyword,
        is_grantable: VARCHAR = yes_or_no(grant.grantable.contains(privilege) || grant.grantee == class.rights()?.owner),
        with_hierarchy: VARCHAR = yes_or_no(privilege == Privileges::SELECT),
    }
}

fn accessible<'a>(context: &'a Context<'a>, kinds: &'a str) -> Result<impl Iterator<Item = Class<'a>>> {
    let mut all = Vec::new();
    for class in Class::of_kinds(context, kinds)? {
        all.extend(class.is_accessible(context)?.then_some(class));
    }
    Ok(all.into_iter())
}

fn table_constraints<'a>(context: &'a Context<'a>) -> Result<Vec<Constraint<'a>>> {
    let mut all = Vec::new();
    for each in Constraint::all(context)? {
        all.extend(Class::table(&each.origin, &each.table).is_accessible(context)?.then_some(each));
    }
    Ok(all)
}

/// Those of identity columns are left out.
fn sequences<'a>(context: &'a Context<'a>) -> Result<impl Iterator<Item = (Origin<'a>, Arc<Sequence>)>> {
    Ok(accessible(context, "S")?.filter_map(|class| match class {
        Class::Stored(origin, Relation::Sequence(own)) if !origin.catalog.is_identity(&own) => Some((origin, own)),
        _ => None,
    }))
}

/// Each privilege that one of the session's roles has been given or has given, with its keyword.
fn privileges<'a>(context: &'a Context<'a>) -> Result<Vec<(Class<'a>, Grant, Privileges, &'static str)>> {
    let (mut all, guard) = (Vec::new(), &context.names.guard);
    for class in Class::of_kinds(context, "rv")? {
        for grant in class.rights()?.grants("table") {
            if grant.grantee == PUBLIC || guard.acts_as(grant.grantee)? || guard.acts_as(grant.grantor)? {
                all.extend(
                    grant.privileges.each().map(|(privilege, _, keyword)| (class.clone(), grant, privilege, keyword)),
                );
            }
        }
    }
    Ok(all)
}

/// A grant on a table is listed for each of its columns.
fn column_privileges<'a>(context: &'a Context<'a>) -> Result<Vec<(Attribute<'a>, Grant, Privileges, &'static str)>> {
    let (mut all, guard) = (Vec::new(), &context.names.guard);
    for class in Class::of_kinds(context, "rv")? {
        let on_table = class.rights()?.grants("table");
        for Attribute { position, column, .. } in class.clone().attributes().filter(|each| !each.column.dropped) {
            let mut listed = Vec::new();
            for grant in on_table.iter().copied().chain(class.column_rights(position)?.grants("column")) {
                let is_visible =
                    grant.grantee == PUBLIC || guard.acts_as(grant.grantee)? || guard.acts_as(grant.grantor)?;
                for (privilege, _, keyword) in (grant.privileges & Privileges::all_on("column")).each() {
                    let row = (grant.grantor, grant.grantee, privilege, grant.grantable.contains(privilege));
                    if is_visible && !listed.contains(&row) {
                        listed.push(row);
                        all.push((
                            Attribute { class: class.clone(), position, column: column.clone() },
                            grant,
                            privilege,
                            keyword,
                        ));
                    }
                }
            }
        }
    }
    Ok(all)
}

fn grantee(context: &Context, grant: &Grant) -> Result<String> {
    if grant.grantee == PUBLIC { Ok("PUBLIC".to_owned()) } else { acl::role_name(context, grant.grantee) }
}

fn data_type(ty: Type) -> String {
    if ty.element().is_some() {
        "ARRAY".to_owned()
    } else if Type::from_oid(ty.oid()).is_none_or(Type::is_of_extension) {
        "USER-DEFINED".to_owned()
    } else {
        ty.to_string()
    }
}

fn type_schema(context: &Context, ty: Type) -> Result<Option<String>> {
    Ok(ListedType::with_oid(context, ty.oid())?.map(|listed| listed.schema_name()))
}

fn own_collation(ty: Type) -> Option<Collation> {
    Some(ty.collation).filter(|own| !own.is_default())
}

fn collation_schema(context: &Context, collation: Collation) -> Result<Option<String>> {
    let listed = ListedAuxiliary::with_oid(context, COLLATION, collation.oid())?;
    Ok(listed.map(|each| each.origin.schema_name(each.own.schema)))
}

fn octet_length(ty: Type) -> Option<i64> {
    matches!(ty.scalar(), Some(Base::Text | Base::Varchar | Base::Bpchar))
        .then(|| ty.max_length().map_or(MAX_STRING_BYTES, |length| length as i64 * MAX_CHARACTER_BYTES))
}

fn datetime_precision(ty: Type) -> Option<u32> {
    match ty.scalar()? {
        Base::Date => Some(0),
        Base::Time | Base::Timetz | Base::Timestamp | Base::Timestamptz | Base::Interval => {
            ty.second_digits().or(Some(6))
        }
        _ => None,
    }
}

fn interval_type(ty: Type) -> Option<String> {
    ty.scalar().and(ty.format().strip_prefix("interval ").map(str::to_uppercase))
}

fn yes_or_no(answer: bool) -> &'static str {
    if answer { "YES" } else { "NO" }
}

struct Digits {
    precision: Option<u32>,
    radix: Option<u32>,
    scale: Option<i32>,
}

impl Digits {
    fn of(ty: Type) -> Digits {
        let (radix, (precision, scale)) = match ty.scalar() {
            Some(Base::Int2 | Base::Int4 | Base::Int8) => (Some(2), (Some(ty.size() as u32 * 8), Some(0))),
            Some(Base::Float4) => (Some(2), (Some(f32::MANTISSA_DIGITS), None)),
            Some(Base::Float8) => (Some(2), (Some(f64::MANTISSA_DIGITS), None)),
            Some(Base::Numeric) => (Some(10), ty.precision_scale().unzip()),
            _ => (None, (None, None)),
        };
        Digits { precision, radix, scale }
    }
}

struct Identity {
    generation: &'static str,
    sequence: Arc<Sequence>,
}

impl Identity {
    fn of(attribute: &Attribute) -> Option<Identity> {
        let Some(ColumnDefault::Identity { always, .. }) = attribute.column.default else { return None };
        let (_, Relation::Sequence(sequence)) = attribute.sequence()?.stored()? else { return None };
        Some(Identity { generation: if always { "ALWAYS" } else { "BY DEFAULT" }, sequence })
    }
}

struct ListedColumn<'a> {
    ty: Type,
    domain: Option<ListedType<'a>>,
    identity: Option<Identity>,
    each: Attribute<'a>,
}

fn columns<'a>(context: &'a Context<'a>) -> Result<Vec<ListedColumn<'a>>> {
    let live = accessible(context, "rv")?.flat_map(Class::attributes).filter(|each| !each.column.dropped);
    let listed = |each: Attribute<'a>| {
        let domain = each.column.domain.map_or(Ok(None), |domain| ListedType::with_oid(context, domain.0))?;
        Ok(ListedColumn { ty: each.column.ty, domain, identity: Identity::of(&each), each })
    };
    live.map(listed).collect()
}

/// Each column of each key, with its place in the key and its position in the table.
fn key_columns<'a>(context: &'a Context<'a>) -> Result<impl Iterator<Item = (Constraint<'a>, usize, usize)>> {
    let keys = table_constraints(context)?.into_iter().filter(|each| !matches!(each.rule, Rule::Check(_)));
    Ok(keys.flat_map(|key| key.columns().into_iter().enumerate().map(move |(place, at)| (key.clone(), place, at))))
}

/// The columns that each constraint reads. A foreign key's are its parent's.
fn used_columns<'a>(context: &'a Context<'a>) -> Result<impl Iterator<Item = (Constraint<'a>, Arc<Table>, usize)>> {
    Ok(table_constraints(context)?.into_iter().flat_map(|each| {
        let (table, columns) = match &each.rule {
            Rule::Foreign { key, parent } => (parent.clone(), key.parent_columns.clone()),
            Rule::Key(_) | Rule::Check(_) => (each.table.clone(), each.columns()),
        };
        columns.into_iter().map(move |position| (each.clone(), table.clone(), position))
    }))
}
