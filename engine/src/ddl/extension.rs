//! Installing, changing and dropping extensions, which are written in SQL and PL/pgSQL.

use std::sync::Arc;

use minuet_catalog::access::Privileges;
use minuet_catalog::system::STATEMENTS_EXTENSION_NAME;
use minuet_catalog::{Catalog, Extension, Index, Name, Object, Schema};
use minuet_planner::syntax::{ExtensionChange, ExtensionSpec};
use minuet_types::{Error, Result, SqlState, bail, error, quote_ident};

use super::object::for_named;
use super::remove::Doomed;
use super::{Change, Need, for_schema_of, open_change};
use crate::context::Context;
use crate::extension_files::{BUILT_IN, Control, Source, require_plain, scripts};

const MAX_REQUIREMENT_DEPTH: usize = 16;

fn source_of<'c>(context: &'c Context, name: &str) -> Result<(Source<'c>, Control)> {
    require_plain(name)?;
    let directory = context.connection.shared.extension_dir.get().map(|path| Source::Directory(path));
    let found =
        [Source::Bundled].into_iter().chain(directory).find_map(|source| Some((source, Control::read(source, name)?)));
    found.ok_or_else(|| {
        error!(FEATURE_NOT_SUPPORTED, "extension \"{name}\" is not available")
            .with_hint("Extensions written in SQL are read from the server's --extension-dir.")
    })
}

fn installed<'c>(catalog: &'c Catalog, name: &str) -> Option<(&'c Arc<Schema>, &'c Extension)> {
    catalog.extensions().find(|(_, extension)| extension.name == name)
}

fn open_home<'a>(context: &'a Context<'a>) -> Result<Change<'a>> {
    open_change(context, context.guard().writable(&context.names.home)?)
}

pub(super) fn create_extension<'a>(context: &'a Context<'a>, spec: &ExtensionSpec, depth: usize) -> Result<()> {
    let (name, catalog) = (&spec.name, open_home(context)?.catalog().clone());
    if name == STATEMENTS_EXTENSION_NAME {
        return Ok(());
    } else if BUILT_IN.contains(&name.as_str()) || installed(&catalog, name).is_some() {
        let error = error!(DUPLICATE_OBJECT, "extension \"{name}\" already exists");
        return context.excuse(Err(error), spec.if_not_exists.then_some(SqlState::DUPLICATE_OBJECT));
    }
    let (source, control) = source_of(context, name)?;
    if control.get("superuser").is_none_or(|needed| needed != "false") && !context.guard().is_superuser()? {
        bail!(INSUFFICIENT_PRIVILEGE, "permission denied to create extension \"{name}\"");
    }
    context.guard().require_on_database(Privileges::CREATE)?;
    let Some(version) = spec.version.as_ref().or(control.get("default_version")) else {
        bail!(INVALID_PARAMETER_VALUE, "version to install must be specified")
    };
    let scripts = require_plain(version).map(|()| scripts(source, name, version))?;
    let scripts = scripts.ok_or_else(|| {
        error!(
            INVALID_PARAMETER_VALUE,
            "extension \"{name}\" has no installation script nor update path for version \"{version}\""
        )
    })?;
    let mut path = Vec::new();
    for required in control.requires() {
        if installed(open_home(context)?.catalog(), &required).is_none() {
            if !spec.cascade {
                return Err(error!(UNDEFINED_OBJECT, "required extension \"{required}\" is not installed")
                    .with_hint("Use CREATE EXTENSION ... CASCADE to install required extensions too."));
            } else if depth >= MAX_REQUIREMENT_DEPTH {
                bail!(INVALID_RECURSION, "cyclic dependency detected between extensions \"{required}\" and \"{name}\"");
            }
            create_extension(
                context,
                &ExtensionSpec { name: required.clone(), version: None, ..spec.clone() },
                depth + 1,
            )?;
        }
        path.extend(installed(open_home(context)?.catalog(), &required).map(|(schema, _)| quote_ident(&schema.name)));
    }
    let (before, schema) = schema_for(context, spec, &control)?;
    // The schema lists its extensions. Locked only afterwards, it would seem to have had concurrent changes: the scripts'.
    open_home(context)?.change_extensions(&schema, |_| {})?;
    path.insert(0, quote_ident(&schema.name));
    for script in scripts {
        let lines: Vec<&str> = script.lines().filter(|line| !line.starts_with("\\echo")).collect();
        run_unchecked(context, &lines.join("\n").replace("@extschema@", &path[0]), &path.join(", "))?;
    }
    let mut change = open_home(context)?;
    let members = change.catalog().objects().map(Object::oid).filter(|oid| before.object(*oid).is_none()).collect();
    let (oid, comment) = (change.editor.new_oid()?, control.get("comment").cloned());
    let extension =
        Extension { oid, name: name.clone(), version: version.clone(), members, requires: control.requires(), comment };
    change.change_extensions(&schema, |all| all.push(extension))
}

/// With the definitions as they are before the scripts run.
fn schema_for<'a>(
    context: &'a Context<'a>,
    spec: &ExtensionSpec,
    control: &Control,
) -> Result<(Arc<Catalog>, Arc<Schema>)> {
    if let Some(fixed) = control.get("schema") {
        if spec.schema.as_ref().is_some_and(|asked| asked != fixed) && !spec.cascade {
            bail!(FEATURE_NOT_SUPPORTED, "extension \"{}\" must be installed in schema \"{fixed}\"", spec.name);
        } else if open_home(context)?.catalog().schema_named(fixed).is_none() {
            super::create::create_schema(context, Some(fixed), None)?;
            context.names.forget_catalogs();
        }
    }
    let (change, schema) = for_schema_of(
        context,
        &Name { schema: control.get("schema").or(spec.schema.as_ref()).cloned(), name: spec.name.clone() },
    )?;
    if change.version() != context.names.home {
        return Err(Error::unsupported(
            "an extension in the temporary schema, or on another branch than the session's,",
        ));
    }
    Ok((change.catalog().clone(), change.place(schema)?.schema))
}

/// A script's functions may call those that it makes later.
fn run_unchecked(context: &Context, script: &str, search_path: &str) -> Result<()> {
    const SETTING: &str = "check_function_bodies";
    let before = context.state.settings.borrow().current.get(SETTING)?.1.to_owned();
    let set = |value: &str| format!("SET LOCAL {SETTING} = {value}");
    context.routines.run_script(context, &format!("{};\n{script}\n;{}", set("off"), set(&before)), search_path)
}

/// One that the role may change.
fn find_extension(change: &Change, name: &str) -> Result<(Arc<Schema>, Extension)> {
    let Some((schema, extension)) = installed(change.catalog(), name) else {
        return Err(if BUILT_IN.contains(&name) {
            Error::unsupported(format_args!("changing the built-in extension \"{name}\""))
        } else {
            error!(UNDEFINED_OBJECT, "extension \"{name}\" does not exist")
        });
    };
    let mut members = extension.members.iter().filter_map(|member| change.catalog().object(*member));
    members.try_for_each(|member| change.context.guard().require_owner(&change.version(), member))?;
    Ok((schema.clone(), extension.clone()))
}

pub(super) fn drop_extension<'a>(context: &'a Context<'a>, name: &str, cascade: bool) -> Result<()> {
    let mut change = open_home(context)?;
    let (schema, extension) = find_extension(&change, name)?;
    change.change_extensions(&schema, |all| all.retain(|each| each.oid != extension.oid))?;
    let catalog = change.catalog().clone();
    drop(change);
    for (_, user) in catalog.extensions().filter(|(_, other)| other.requires.contains(&extension.name)) {
        if !cascade {
            bail!(
                DEPENDENT_OBJECTS_STILL_EXIST,
                "cannot drop extension {name} because extension {} depends on it",
                user.name
            );
        }
        context.excuse(drop_extension(context, &user.name, true), Some(SqlState::UNDEFINED_OBJECT))?;
    }
    let mut change = open_home(context)?;
    let objects = extension.members.into_iter().filter(|member| change.catalog().object(*member).is_some()).collect();
    let mut doomed = Doomed { objects, ..Doomed::default() };
    for table in change.catalog().tables() {
        let needs_it = |index: &&Arc<Index>| {
            index
                .key_sources(table)
                .enumerate()
                .any(|(key, (_, ty))| index.operator_class(key, ty).is_some_and(|class| class.extension == Some(name)))
        };
        for index in table.indexes.iter().filter(needs_it) {
            doomed.parts.push(index.oid);
            doomed.dependents.push(format!("index {}", index.name));
        }
    }
    change.remove(doomed, &format!("extension {name}"), cascade)
}

pub(super) fn alter_extension<'a>(context: &'a Context<'a>, name: &str, how: &ExtensionChange) -> Result<()> {
    let mut change = open_home(context)?;
    let (old_schema, mut extension) = find_extension(&change, name)?;
    let mut schema = old_schema.clone();
    match how {
        ExtensionChange::SetSchema(to) => {
            if source_of(context, name)?.1.get("relocatable").is_none_or(|is| is != "true") {
                bail!(FEATURE_NOT_SUPPORTED, "extension \"{name}\" does not support SET SCHEMA");
            }
            for member in &extension.members {
                change.catalog().object(*member).cloned().map_or(Ok(()), |object| change.move_to(object, to))?;
            }
            schema = change
                .place(for_schema_of(context, &Name { schema: Some(to.clone()), name: name.to_owned() })?.1)?
                .schema;
        }
        ExtensionChange::Update(version) => {
            let control = source_of(context, name)?.1;
            if version.as_ref().or(control.get("default_version")) != Some(&extension.version) {
                return Err(Error::unsupported("updating an extension to another version")
                    .with_hint("Drop it, and create it again."));
            }
            context.notice(error!(
                SUCCESSFUL_COMPLETION,
                "version \"{}\" of extension \"{name}\" is already installed", extension.version
            ));
        }
        ExtensionChange::Member { is_added, kind, name: member } => {
            let oid = for_named(context, kind, member, Need::Ownership, false)?.1.object.oid();
            let is_taken = change.catalog().extensions().any(|(_, each)| each.members.contains(&oid));
            if *is_added && is_taken || !is_added && !extension.members.contains(&oid) {
                bail!(
                    OBJECT_NOT_IN_PREREQUISITE_STATE,
                    "{kind} {} is {} a member of an extension",
                    member.name,
                    if *is_added { "already" } else { "not" }
                );
            }
            extension.members.retain(|each| *each != oid);
            extension.members.extend(is_added.then_some(oid));
        }
    }
    change.change_extensions(&old_schema, |all| all.retain(|each| each.oid != extension.oid))?;
    change.change_extensions(&schema, |all| all.push(extension))
}

pub(super) fn comment_on_extension<'a>(context: &'a Context<'a>, name: &str, text: Option<&str>) -> Result<()> {
    // Dumps repeat the comment that every server gives it.
    if BUILT_IN.contains(&name) && context.guard().is_superuser()? {
        context.notice(error!(WARNING, "the comment on built-in extension \"{name}\" is not kept"));
        return Ok(());
    }
    let mut change = open_home(context)?;
    let (schema, extension) = find_extension(&change, name)?;
    change.change_extensions(&schema, |all| {
        all.iter_mut().filter(|each| each.oid == extension.oid).for_each(|each| each.comment = text.map(str::to_owned))
    })
}

impl Change<'_> {
    fn change_extensions(&mut self, schema: &Schema, change: impl FnOnce(&mut Vec<Extension>)) -> Result<()> {
        let mut schema = Schema::clone(&self.place(schema.oid)?.schema);
        change(&mut schema.extensions);
        self.editor.put(Object::Schema(Arc::new(schema)))
    }
}
