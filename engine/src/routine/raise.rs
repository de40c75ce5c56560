//! Raising errors and notices, catching errors, and asking about them.

use minuet_planner::syntax::plpgsql::{Block, Diagnostic, Level, Raise, RaiseOption, SqlId, Target, condition_named};
use minuet_types::{Error, Result, SqlState, Type, Value, bail, error};

use super::activation::{Activation, Position};
use super::frame::Frame;
use super::interpreter::Flow;
use crate::client::Severity;

/// So many notices wait for the end of their statement. With more, DO and CALL send them, and are not retried after that.
const MAX_HELD_NOTICES: usize = 1000;

/// None stands for OTHERS.
fn catches(condition: Option<SqlState>, error: &Error) -> bool {
    // A conflict must reach the statement that can be tried again, and the end of the session must end it.
    let is_catchable =
        error.retry.is_none() && !matches!(error.state, SqlState::ADMIN_SHUTDOWN | SqlState::CONNECTION_FAILURE);
    is_catchable
        && match (condition, error.state) {
            (_, SqlState::QUERY_CANCELED) => condition == Some(SqlState::QUERY_CANCELED),
            (None, state) => state != SqlState::ASSERT_FAILURE,
            (Some(condition), state) => condition.covers(state),
        }
}

impl<'f> Frame<'f> {
    /// A block with handlers runs under a savepoint.
    #[inline(never)]
    pub fn run_protected(&mut self, block: &'f Block) -> Result<Flow<'f>> {
        let Frame { context, activation, .. } = *self;
        let (savepoint, mark) = (context.transaction.savepoint(), activation.owner.mark());
        let layers = context.state.settings.borrow().clone();
        self.open_savepoints += 1;
        let flow = self.run_all(&block.body);
        self.open_savepoints -= 1;
        let Err(error) = flow else { return flow };
        let handles = |conditions: &[Option<SqlState>]| conditions.iter().any(|condition| catches(*condition, &error));
        let Some(handler) = block.handlers.iter().find(|handler| handles(&handler.conditions)) else {
            return Err(error);
        };

        if error.state == SqlState::QUERY_CANCELED {
            context.canceller.dismiss();
        }
        let rights = context.connection.shared.auth.ending(context.transaction);
        context.attempt.roll_back_to(savepoint, activation.is_volatile && layers.current.modes().read_committed);
        drop(rights);
        activation.owner.close_cursors_since(mark);
        context.state.restore_settings(layers);

        self.values[block.error_slot] = error.state.code().into();
        self.values[block.error_slot + 1] = error.message.as_str().into();
        let outer = self.caught.replace((error, activation.position.get()));
        let flow = self.run_all(&handler.body);
        self.caught = outer;
        flow
    }

    pub fn reraise(&mut self) -> Result<()> {
        let Some((error, position)) = self.caught.clone() else {
            bail!(
                STACKED_DIAGNOSTICS_ACCESSED_WITHOUT_ACTIVE_HANDLER,
                "RAISE without parameters cannot be used outside an exception handler"
            );
        };
        self.activation.position.set(position);
        Err(error)
    }

    pub fn raise(&mut self, raise: &Raise) -> Result<()> {
        let (mut condition, mut report) = (raise.condition.clone(), Error::new(SqlState::RAISE_EXCEPTION, ""));
        let mut message = raise.format.as_ref().map(|format| self.format(format, &raise.arguments)).transpose()?;
        for (option, value) in &raise.options {
            let missing = || error!(NULL_VALUE_NOT_ALLOWED, "RAISE statement option cannot be null");
            let text = self.evaluate_as_text(*value)?.ok_or_else(missing)?;
            let is_repeated = match option {
                RaiseOption::Errcode => {
                    let unknown = || error!(UNDEFINED_OBJECT, "unrecognized exception condition \"{text}\"");
                    let state = SqlState::parse(&text).or_else(|| condition_named(&text)).ok_or_else(unknown)?;
                    condition.replace((text, state)).is_some()
                }
                RaiseOption::Message => message.replace(text).is_some(),
                field => optional_field(&mut report, *field).is_some_and(|field| field.replace(text).is_some()),
            };
            if is_repeated {
                bail!(SYNTAX_ERROR, "RAISE option already specified: {}", format!("{option:?}").to_uppercase());
            }
        }
        let (severity, usual) = match raise.level {
            Level::Exception => (None, SqlState::RAISE_EXCEPTION),
            Level::Warning => (Some(Severity::Warning), SqlState::WARNING),
            Level::Notice => (Some(Severity::Notice), SqlState::SUCCESSFUL_COMPLETION),
            Level::Info => (Some(Severity::Info), SqlState::SUCCESSFUL_COMPLETION),
            Level::Log => (Some(Severity::Log), SqlState::SUCCESSFUL_COMPLETION),
            Level::Debug => (Some(Severity::Debug), SqlState::SUCCESSFUL_COMPLETION),
        };
        let (name, state) = condition.unzip();
        report.state = state.filter(|state| *state != SqlState::SUCCESSFUL_COMPLETION).unwrap_or(usual);
        report.message = message.or(name).unwrap_or_else(|| report.state.code().to_owned());
        let Some(severity) = severity else { return Err(report) };
        if severity == Severity::Log {
            // As a field, the text is escaped, and cannot forge a line of the log.
            tracing::info!(session = self.context.connection.id, text = report.message.as_str(), "RAISE LOG");
        }
        self.context.report(severity, self.activation.located(report));
        let is_due =
            self.context.ledger.notices.borrow().len() >= MAX_HELD_NOTICES || self.context.attempt.is_past_retry();
        if is_due { self.activation.send_notices(self.context) } else { Ok(()) }
    }

    fn format(&mut self, format: &str, arguments: &[SqlId]) -> Result<String> {
        let (mut message, mut arguments, mut letters) = (String::new(), arguments.iter(), format.chars().peekable());
        while let Some(letter) = letters.next() {
            match (letter != '%' || letters.next_if_eq(&'%').is_some()).then_some(letter) {
                Some(letter) => message.push(letter),
                None => {
                    let text = arguments.next().map(|id| self.evaluate_as_text(*id)).transpose()?.flatten();
                    message.push_str(text.as_deref().unwrap_or("<NULL>"));
                }
            }
        }
        Ok(message)
    }

    pub fn assert(&mut self, condition: SqlId, message: Option<SqlId>) -> Result<()> {
        if !self.context.state.settings.borrow().current.plpgsql.checks_asserts || self.holds(condition)? {
            return Ok(());
        }
        let message = message.map(|id| self.evaluate_as_text(id)).transpose()?.flatten();
        Err(Error::new(SqlState::ASSERT_FAILURE, message.as_deref().unwrap_or("assertion failed")))
    }

    pub fn get_diagnostics(&mut self, is_stacked: bool, items: &[(Target, Diagnostic)]) -> Result<()> {
        let mut caught = self.caught.clone().filter(|_| is_stacked);
        if is_stacked && caught.is_none() {
            bail!(
                STACKED_DIAGNOSTICS_ACCESSED_WITHOUT_ACTIVE_HANDLER,
                "GET STACKED DIAGNOSTICS cannot be used outside an exception handler"
            );
        }
        for (target, item) in items {
            let text = match (item, &mut caught) {
                (Diagnostic::RowCount, _) => {
                    self.assign(target, Value::Int(self.row_count as i64), Type::INT8)?;
                    continue;
                }
                (Diagnostic::ErrorContext, Some((error, position))) => {
                    self.call_stack(error.context.clone(), *position)
                }
                (Diagnostic::Field(RaiseOption::Errcode), Some((error, _))) => error.state.code().to_owned(),
                (Diagnostic::Field(RaiseOption::Message), Some((error, _))) => error.message.clone(),
                (Diagnostic::Field(field), Some((error, _))) => {
                    optional_field(error, *field).and_then(|text| text.clone()).unwrap_or_default()
                }
                _ => self.call_stack(None, self.activation.position.get()),
            };
            self.assign(target, text.into(), Type::TEXT)?;
        }
        Ok(())
    }

    /// With this call at that position, after the lines of those that it has made.
    fn call_stack(&self, inner: Option<String>, position: Position) -> String {
        let now = self.activation.position.replace(position);
        let lines: Vec<_> =
            inner.into_iter().chain(self.activation.callers().filter_map(Activation::describe)).collect();
        self.activation.position.set(now);
        lines.join("\n")
    }
}

/// None for those that every error has.
fn optional_field(error: &mut Error, field: RaiseOption) -> Option<&mut Option<String>> {
    Some(match field {
        RaiseOption::Errcode | RaiseOption::Message => return None,
        RaiseOption::Detail => &mut error.detail,
        RaiseOption::Hint => &mut error.hint,
        RaiseOption::Column => &mut error.column,
        RaiseOption::Constraint => &mut error.constraint,
        RaiseOption::Datatype => &mut error.datatype,
        RaiseOption::Table => &mut error.table,
        RaiseOption::Schema => &mut error.schema,
    })
}
