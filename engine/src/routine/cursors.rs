//! OPEN, FETCH and MOVE. A cursor variable holds the name of one of the session's cursors, which a client can read too.

use minuet_executor::Row;
use minuet_planner::syntax::Movement;
use minuet_planner::syntax::plpgsql::{Count, Direction, Opening, Slot, Target};
use minuet_types::{Result, Type, Value, error};

use super::CursorOptions;
use super::frame::Frame;
use super::rows::{Columns, Wanted, without_name};

impl Frame<'_> {
    pub fn cursor_name(&self, cursor: Slot) -> Result<String> {
        let missing =
            || error!(NULL_VALUE_NOT_ALLOWED, "cursor variable \"{}\" is null", self.program.variables[cursor].name);
        self.values[cursor].as_str().map(str::to_owned).ok_or_else(missing)
    }

    pub fn open(&mut self, opening: &Opening) -> Result<()> {
        self.open_as(opening, false)
    }

    /// Its query runs to the end at once.
    pub fn open_as(&mut self, opening: &Opening, holds: bool) -> Result<()> {
        let (owner, variable) = (self.activation.owner, &self.program.variables[opening.cursor]);
        let name = self.values[opening.cursor].as_str().map(str::to_owned);
        match &name {
            Some(name) if owner.cursor_columns(name).is_ok() => {
                return Err(error!(DUPLICATE_CURSOR, "cursor \"{name}\" already in use"));
            }
            None if variable.is_constant => {
                return Err(error!(ERROR_IN_ASSIGNMENT, "variable \"{}\" is declared CONSTANT", variable.name));
            }
            _ => {}
        }
        opening.arguments.iter().try_for_each(|(slot, value)| self.store_expression(*slot, *value))?;
        let (text, rows) = self.query(&opening.query, Wanted::ForCursor)?;
        let options = CursorOptions { statement: &text, scrolls: opening.scrolls, holds };
        self.values[opening.cursor] = owner.open_cursor(name.as_deref(), &rows, options, self.context)?.into();
        Ok(())
    }

    pub fn next_row(&self, name: &str, columns: &Columns, movement: Movement) -> Result<Option<Row>> {
        let mut found = None;
        let mut keep = |row: &[Value]| {
            found = Some(
                row.iter().zip(columns.fields.iter()).map(|(value, field)| without_name(value, field.ty)).collect(),
            );
            Ok(())
        };
        self.activation.owner.fetch(name, movement, Some(&mut keep)).map(|_| found)
    }

    pub fn fetch(
        &mut self,
        cursor: Slot,
        direction: Direction,
        count: Count,
        targets: Option<&[Target]>,
    ) -> Result<()> {
        let (owner, name) = (self.activation.owner, self.cursor_name(cursor)?);
        let missing = || error!(NULL_VALUE_NOT_ALLOWED, "relative or absolute cursor position is null");
        let count = match count {
            Count::Fixed(count) => count,
            Count::Computed(id) => self.evaluate_as(id, Type::INT4)?.as_int().ok_or_else(missing)?,
        };
        let movement = match direction {
            Direction::Absolute => Movement::Absolute(count),
            Direction::Forward if count != 0 => Movement::Scan(count),
            Direction::Backward if count != 0 => Movement::Scan(-count),
            _ => Movement::Relative(count),
        };
        self.row_count = match targets {
            None => owner.fetch(&name, movement, None)?,
            Some(targets) => {
                let columns = Columns::new(owner.cursor_columns(&name)?);
                let row = self.next_row(&name, &columns, movement)?;
                let count = row.is_some().into();
                self.assign_row(targets, &columns, row.into_iter().flatten()).map(|()| count)?
            }
        };
        self.set_found(self.row_count > 0);
        Ok(())
    }
}
