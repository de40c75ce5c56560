//! What a running plan asks of its session: sequences, settings, system views and DataFusion.

mod advisory;
mod snapshot;
mod write;

use std::sync::Arc;
use std::time::Duration;

use minuet_catalog::access::{Privileges, denied};
use minuet_catalog::system::{self, Focus, RowSink, SystemView, Versions};
use minuet_catalog::usage::{RelationKey, RelationUsage};
use minuet_catalog::{Counters, Object, Relation, Sequence, Version};
use minuet_executor::{Executor, Firing, Flow, Host, MORE, Row, Sink, proceed};
use minuet_planner::{Plan, RoutineCall, TableFunction};
use minuet_storage::BranchId;
use minuet_types::{Error, Resolved, Result, Value, bail, error, interrupt, timestamp_of};
use minuet_wait::Event;

use self::advisory::call_advisory;
use self::snapshot::export_snapshot;
pub(crate) use self::snapshot::import_snapshot;
use crate::access::signal_session;
use crate::context::Context;
use crate::mask_key::MaskKey;
use crate::set::set_setting;
use crate::settings::SERVER_VERSION;
use crate::signal::notify;
use crate::version::table_function_rows;

impl Host for Context<'_> {
    fn call(&self, function: &Resolved, args: &[Value]) -> Result<Value> {
        // Some have effects that running the statement again would not undo.
        self.attempt.confirm_definitions()?;
        let name = function.function.name;
        let text = |index: usize| args.get(index).and_then(Value::as_str);
        let flag = |index: usize| args.get(index).and_then(Value::as_bool);
        Ok(match (name, args) {
            ("nextval", [sequence]) => {
                let (version, sequence) = find_sequence(self, sequence, "wU")?;
                self.next_value(version.writable()?, &sequence)?.into()
            }
            ("currval", [sequence]) => {
                let (_, sequence) = find_sequence(self, sequence, "rU")?;
                let value = self.state.sequence_values.borrow().get(&sequence.counter).copied();
                value
                    .ok_or_else(|| {
                        error!(
                            OBJECT_NOT_IN_PREREQUISITE_STATE,
                            "currval of sequence \"{}\" is not yet defined in this session", sequence.name
                        )
                    })?
                    .into()
            }
            ("pg_sequence_last_value", [sequence]) => {
                let (version, sequence) = find_sequence(self, sequence, "rU")?;
                let (value, is_called) = self.counters().position(version.branch(), &sequence)?;
                is_called.then_some(value).into()
            }
            ("lastval", []) => self.last_value()?.into(),
            ("setval", [sequence, Value::Int(value), ..]) => {
                self.require_writable("setval()")?;
                let ((version, sequence), is_called) = (find_sequence(self, sequence, "w")?, flag(2).unwrap_or(true));
                set_sequence(self, &version, &sequence, (*value, is_called))?;
                self.state.sequence_values.borrow_mut().extend(is_called.then_some((sequence.counter, *value)));
                Value::Int(*value)
            }
            ("current_setting", _) => match self.state.settings.borrow().current.get(text(0).unwrap_or_default()) {
                Err(_) if flag(1) == Some(true) => Value::Null,
                found => found?.1.into(),
            },
            ("set_config", _) => {
                let name = text(0).ok_or_else(|| error!(NULL_VALUE_NOT_ALLOWED, "SET requires parameter name"))?;
                set_setting(self, name, text(1), flag(2) == Some(true))?;
                self.state.settings.borrow().current.get(name)?.1.into()
            }
            ("version", []) => {
                format!("PostgreSQL {SERVER_VERSION} on {}-{}", std::env::consts::ARCH, std::env::consts::OS).into()
            }
            ("current_database", []) => self.connection.database.name.as_str().into(),
            ("current_user", []) => self.state.settings.borrow().current.binding.identity.current.name.as_str().into(),
            ("session_user", []) => self.state.settings.borrow().current.binding.identity.session.name.as_str().into(),
            ("pg_cancel_backend" | "pg_terminate_backend", [Value::Int(id)]) => {
                signal_session(self, *id as i32, name == "pg_terminate_backend")?.into()
            }
            ("domain_check", [holds, ..]) => {
                return domain_check(holds, text(1).unwrap_or_default(), text(2).unwrap_or_default());
            }
            ("current_branch", []) => {
                let branch = self.names.store().branch_by_id(self.settings.binding.branch);
                branch.ok_or_else(|| error!(UNDEFINED_OBJECT, "the branch has been dropped"))?.name.into()
            }
            ("pg_notify", _) => {
                notify(self, text(0).unwrap_or_default(), text(1).unwrap_or_default()).map(|()| "".into())?
            }
            ("pg_notification_queue_usage", []) => self.connection.shared.notifier.usage().into(),
            ("listening_channels", []) => {
                Value::array(self.state.mailbox.channel_names().into_iter().map(Value::from).collect())
            }
            ("pg_trigger_depth", []) => Value::Int(self.routines.trigger_depth() as i64),
            ("txid_current", []) => self.transaction.number(|| self.connection.shared.next_transaction_number()).into(),
            // An `xid8` is held with its highest bit flipped.
            ("pg_current_xact_id", []) => {
                (self.transaction.number(|| self.connection.shared.next_transaction_number()) ^ i64::MIN).into()
            }
            ("pg_backend_pid", []) => self.connection.id.into(),
            ("pg_export_snapshot", []) => export_snapshot(self)?.into(),
            ("pg_stat_reset" | "pg_stat_statements_reset", []) => reset_statistics(self, name).map(|()| "".into())?,
            // The views are computed afresh for each statement.
            ("pg_stat_clear_snapshot", []) => "".into(),
            ("pg_is_in_recovery", []) => false.into(),
            ("pg_postmaster_start_time", []) => Value::Timestamp(timestamp_of(self.connection.shared.started)),
            _ if name.contains("_advisory_") => call_advisory(self, name, args)?,
            (_, [real]) if name.starts_with("fake_") => mask_key(self, name)?.call(name, real, function.result)?,
            ("pg_sleep", [Value::Float(seconds)]) => sleep(*seconds).map(|()| "".into())?,
            _ => self
                .with_system(|context| system::call(context, name, args))
                .unwrap_or_else(|| Err(Error::unsupported(format_args!("the function {name}"))))?,
        })
    }

    fn next_value(&self, branch: BranchId, sequence: &Sequence) -> Result<i64> {
        self.require_writable("nextval()")?;
        let (value, logged_at) = self.counters().next_value(branch, sequence)?;
        self.state.sequences_logged_at.set(logged_at.max(self.state.sequences_logged_at.get()));
        self.state.sequence_values.borrow_mut().insert(sequence.counter, value);
        self.state.last_value.set(Some((value, branch, sequence.oid)));
        Ok(value)
    }

    fn counters(&self) -> &Counters {
        &self.connection.shared.counters
    }

    fn count(&self, relation: RelationKey, usage: RelationUsage) {
        self.ledger.counts.borrow_mut().add(relation, usage);
    }

    fn system_rows(&self, view: &SystemView, focus: &Focus) -> Result<Vec<Row>> {
        // A dump would otherwise hold every branch and snapshot, each as a schema with a full copy of the data.
        let is_dump = self.settings.get("application_name").is_ok_and(|(_, name)| name == "pg_dump");
        let focus = if is_dump { &Focus { versions: Versions::Own, ..focus.clone() } } else { focus };
        self.with_system(|context| (view.rows)(&system::Context { focus, ..*context }))
    }

    fn stream_system_rows(&self, view: &SystemView, focus: &Focus, each: RowSink) -> Result<Flow> {
        let stream = view.stream.ok_or_else(|| Error::internal("the view gives its rows only all at once"))?;
        self.with_system(|context| stream(&system::Context { focus, ..*context }, each))
    }

    fn table_function(
        &self,
        function: &TableFunction,
        args: &[Value],
        each: &mut dyn FnMut(&[Value]) -> Result<Flow>,
    ) -> Result<Flow> {
        let TableFunction::Transition { is_new } = function else {
            return table_function_rows(self, function, args, each);
        };
        for row in self.routines.transition_rows(*is_new).into_iter().flat_map(|rows| rows.rows()) {
            proceed!(each(&row?));
        }
        MORE
    }

    fn call_routine(&self, call: &RoutineCall, args: Row) -> Result<Value> {
        self.routines.call(self, call, args, None)
    }

    fn routine_values(&self, call: &RoutineCall, args: Row, each: &mut dyn FnMut(Value) -> Result<()>) -> Result<()> {
        if !call.routine.returns_set {
            return each(self.call_routine(call, args)?);
        }
        self.routines.call(self, call, args, Some(each)).map(drop)
    }

    fn fire_trigger(&self, firing: Firing) -> Result<Value> {
        self.routines.fire(self, &firing)
    }

    fn run_vectorized<'a>(&self, plan: &Plan, executor: &mut Executor<'a>, sink: Sink<'_, 'a>) -> Result<Flow> {
        self.connection.shared.analytics.run(plan, self.settings.distribution, executor, sink)
    }
}

/// Any of the privileges with these letters will do.
fn find_sequence(context: &Context, regclass: &Value, letters: &str) -> Result<(Version, Arc<Sequence>)> {
    let (oid, needed) = (regclass.as_int().unwrap_or_default() as u32, Privileges::of_letters(letters));
    let found = context.with_system(|system| system::relation_of(system, oid))?;
    let (version, relation) = found.ok_or_else(|| error!(UNDEFINED_TABLE, "could not open relation with OID {oid}"))?;
    let Relation::Sequence(sequence) = &relation else {
        bail!(WRONG_OBJECT_TYPE, "\"{}\" is not a sequence", relation.name())
    };
    if needed.contains(Privileges::UPDATE) {
        context.guard().writable(&version)?;
    }
    context.guard().require_any(&version, &relation.object(), needed).map(|()| (version, sequence.clone()))
}

fn set_sequence(context: &Context, version: &Version, sequence: &Sequence, position: (i64, bool)) -> Result<()> {
    if context.guard().is_temporary(version) {
        return context.counters().set_unshared(sequence, position);
    }
    let (last, _) = context.counters().position(None, sequence)?;
    if (i128::from(position.0) - i128::from(last)).signum() == sequence.increment.signum().into() {
        context.guard().require_to_skip(version, &Object::Sequence(Arc::new(sequence.clone())))?;
    }
    let main = Version::Branch(context.connection.database.main);
    let main =
        (*version != main).then(|| context.connection.shared.catalogs.get(context.transaction, &main)).transpose()?;
    let on_main = main.as_ref().and_then(|main| main.sequence(sequence.oid));
    let on_main = on_main.filter(|on_main| on_main.counter == sequence.counter);
    context.counters().set_value(version.writable()?, sequence, position, on_main.map(Arc::as_ref))
}

/// Anyone else could test guesses against a masked branch.
fn mask_key<'c>(context: &'c Context, function: &str) -> Result<&'c MaskKey> {
    if let Some(key) = context.mask_key.get() {
        return Ok(key);
    } else if !context.guard().is_superuser()? {
        return Err(denied("function", function).with_hint("It is for use in a mask."));
    }
    let key = MaskKey::new(&context.counters().mask_secret()?, context.names.tree, None)?;
    Ok(context.mask_key.get_or_init(|| Box::new(key)))
}

fn reset_statistics(context: &Context, function: &str) -> Result<()> {
    if !context.guard().is_superuser()? {
        bail!(INSUFFICIENT_PRIVILEGE, "permission denied for function {function}");
    }
    match function {
        "pg_stat_reset" => context.connection.shared.sessions.reset_usage(context.connection.database.id),
        _ => context.connection.shared.statements.reset(),
    }
    Ok(())
}

fn sleep(seconds: f64) -> Result<()> {
    let length = Duration::try_from_secs_f64(seconds.max(0.0)).unwrap_or(Duration::MAX);
    minuet_wait::sleep(Event::Sleep, length).map_err(|_| interrupt::reason())
}

/// An empty name of a constraint stands for NOT NULL.
fn domain_check(holds: &Value, domain: &str, constraint: &str) -> Result<Value> {
    match (holds.as_bool(), constraint) {
        (Some(false), "") => bail!(NOT_NULL_VIOLATION, "domain {domain} does not allow null values"),
        (Some(false), _) => {
            Err(error!(CHECK_VIOLATION, "value for domain {domain} violates check constraint \"{constraint}\"")
                .with_constraint(constraint))
        }
        _ => Ok(true.into()),
    }
}

impl Context<'_> {
    fn last_value(&self) -> Result<i64> {
        let undefined = || error!(OBJECT_NOT_IN_PREREQUISITE_STATE, "lastval is not yet defined in this session");
        let (value, branch, oid) = self.state.last_value.get().ok_or_else(undefined)?;
        let version = Version::Branch(branch);
        let catalog = self.names.catalog(&version)?;
        let sequence = catalog.object(oid).ok_or_else(undefined)?;
        self.guard().require_any(&version, sequence, Privileges::SELECT | Privileges::USAGE).map(|()| value)
    }
}
