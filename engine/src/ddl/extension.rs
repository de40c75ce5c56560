//! Extensions that are written in SQL and PL/pgSQL, from the directory that the server was given or
//! bundled with it.

use std::collections::BTreeMap;
use std::path::Path;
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

/// Those that every database has.
const BUILT_IN: [&str; 3] = ["plpgsql", "minuet", STATEMENTS_EXTENSION_NAME];
const MAX_REQUIREMENT_DEPTH: usize = 16;

macro_rules! bundle {
    ($($name:literal $version:literal),*) => {
        &[$(bundle!(@file concat!($name, ".control")), bundle!(@file concat!($name, "--", $version, ".sql"))),*]
    };
    (@file $file:expr) => { ($file, include_str!(concat!("../../../extensions/", $file))) };
}

/// They stand in for PostgreSQL's extensions of these names, which are written in C.
const BUNDLED: &[(&str, &str)] = bundle!(
    "bloom" "1.0",
    "btree_gin" "1.3",
    "btree_gist" "1.7",
    "citext" "1.6",
    "fuzzystrmatch" "1.1",
    "hstore" "1.8",
    "ltree" "1.2",
    "pg_trgm" "1.6",
    "pgcrypto" "1.3",
    "tablefunc" "1.0",
    "unaccent" "1.1",
    "uuid-ossp" "1.1",
    "vector" "0.8.0"
);

/// Where an extension's files are.
#[derive(Clone, Copy)]
enum Source<'a> {
    Bundled,
    Directory(&'a Path),
}

impl Source<'_> {
    fn read(self, file: &str) -> Option<String> {
        match self {
            Source::Bundled => BUNDLED.iter().find(|(name, _)| *name == file).map(|(_, text)| text.to_string()),
            Source::Directory(directory) => std::fs::read_to_string(directory.join(file)).ok(),
        }
    }

    fn files(self) -> Vec<String> {
        match self {
            Source::Bundled => BUNDLED.iter().map(|(name, _)| name.to_string()).collect(),
            Source::Directory(directory) => {
                let entries = std::fs::read_dir(directory).into_iter().flatten();
                entries.filter_map(|entry| entry.ok()?.file_name().into_string().ok()).collect()
            }
        }
    }
}

/// The settings of a control file.
struct Control(BTreeMap<String, String>);

impl Control {
    fn read(source: Source, name: &str) -> Option<Control> {
        let text = source.read(&format!("{name}.control"))?;
        let setting = |line: &str| {
            let (key, value) = line.split_once('=').filter(|_| !line.trim_start().starts_with('#'))?;
            let value = match value.trim().strip_prefix('\'') {
                Some(quoted) => quoted.rsplit_once('\'')?.0.replace("''", "'"),
                None => value.split('#').next()?.trim().to_owned(),
            };
            Some((key.trim().to_owned(), value))
        };
        Some(Control(text.lines().filter_map(setting).collect()))
    }

    fn get(&self, key: &str) -> Option<&String> {
        self.0.get(key)
    }

    fn requires(&self) -> Vec<String> {
        let names = self.get("requires").into_iter().flat_map(|list| list.split(',')).map(str::trim);
        names.filter(|name| !name.is_empty() && !BUILT_IN.contains(name)).map(str::to_owned).collect()
    }
}

/// Both become part of a file's name.
fn require_plain(name: &str) -> Result<()> {
    if name.is_empty()
        || name.contains(['/', '\\', '\0'])
        || name.contains("--")
        || name.starts_with('-')
        || name.ends_with('-')
    {
        bail!(INVALID_PARAMETER_VALUE, "invalid extension name or version: \"{name}\"");
    }
    Ok(())
}

/// The scripts that lead to the version: its own, or an earlier version's and then the fewest updates.
fn scripts(source: Source, name: &str, version: &str) -> Option<Vec<String>> {
    let mut steps: Vec<String> = source
        .files()
        .into_iter()
        .filter_map(|file| Some(file.strip_prefix(name)?.strip_prefix("--")?.strip_suffix(".sql")?.to_owned()))
        .collect();
    steps.sort_unstable();
    let (mut paths, mut next) = (vec![(version, Vec::new())], 0);
    while let Some((reached, later)) = paths.get(next).cloned() {
        if steps.iter().any(|step| step == reached) {
            let all = [reached].into_iter().chain(later.into_iter().rev());
            return all.map(|step| source.read(&format!("{name}--{step}.sql"))).collect();
        }
        for step in &steps {
            if let Some((from, to)) = step.split_once("--")
                && to == reached
                && paths.iter().all(|(known, _)| *known != from)
            {
                paths.push((from, [&later[..], &[step.as_str()]].concat()));
            }
        }
        next += 1;
    }
    None
}

/// The name, the version and the comment of each that CREATE EXTENSION can find.
pub(crate) fn available_extensions(directory: Option<&Path>) -> Vec<[String; 3]> {
    let mut all = BTreeMap::new();
    for source in directory.map(Source::Directory).into_iter().chain([Source::Bundled]) {
        for name in source.files().iter().filter_map(|file| file.strip_suffix(".control")) {
            let setting = |control: &Control, key| control.get(key).cloned().unwrap_or_default();
            all.extend(
                Control::read(source, name)
                    .map(|own| (name.to_owned(), [setting(&own, "default_version"), setting(&own, "comment")])),
            );
        }
    }
    let built_in = BUILT_IN.map(|name| (name.to_owned(), [String::new(), "built in".to_owned()]));
    all.into_iter().chain(built_in).map(|(name, [version, comment])| [name, version, comment]).collect()
}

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
