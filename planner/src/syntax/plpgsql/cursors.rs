//! OPEN, FETCH, MOVE and CLOSE.

use minuet_types::{Result, Type, bail, error};

use super::parser::Parser;
use super::tree::*;

impl Parser<'_> {
    /// Returns its title too. None if another statement comes next.
    pub fn cursor_command(&mut self) -> Result<Option<(&'static str, Action)>> {
        Ok(Some(if self.take("open") {
            ("OPEN", Action::Open(self.opening()?))
        } else if self.take("fetch") {
            ("FETCH", self.fetch(true)?)
        } else if self.take("move") {
            ("MOVE", self.fetch(false)?)
        } else if self.take("close") {
            ("CLOSE", Action::Close(self.cursor()?))
        } else {
            return Ok(None);
        }))
    }

    /// Whether a variable that was declared as a cursor comes next.
    pub fn sees_cursor(&self) -> bool {
        let found = self.find(&self.dotted()).map(|(slot, _)| &self.program.variables[slot].ty);
        matches!(found, Some(VariableType::Known(Type::REFCURSOR)))
    }

    pub fn cursor(&mut self) -> Result<Slot> {
        let parts = self.dotted();
        let Some((slot, _)) = self.find(&parts).filter(|(_, used)| *used == parts.len()) else {
            bail!(SYNTAX_ERROR, "\"{}\" is not a known variable", self.peek(0).text);
        };
        let variable = &self.program.variables[slot];
        if matches!(variable.ty, VariableType::Known(ty) if ty != Type::REFCURSOR) {
            bail!(DATATYPE_MISMATCH, "variable \"{}\" must be of type cursor or refcursor", variable.name);
        }
        self.skip(2 * parts.len() - 1);
        Ok(slot)
    }

    fn opening(&mut self) -> Result<Opening> {
        let cursor = self.cursor()?;
        if let Some(opening) = self.bound_opening(cursor)? {
            return Ok(opening);
        }
        let scrolls = self.choose([("scroll", true), ("no scroll", false)]).unwrap_or(true);
        self.expect("for")?;
        Ok(Opening { cursor, arguments: Vec::new(), query: self.source(&[";"])?, scrolls })
    }

    /// Reads the arguments of a cursor that was declared with its query. None for any other.
    pub fn bound_opening(&mut self, cursor: Slot) -> Result<Option<Opening>> {
        let Variable { name, cursor: bound, .. } = &self.program.variables[cursor];
        let (name, Some(BoundCursor { query, arguments: slots, scrolls })) = (name.clone(), bound.clone()) else {
            return Ok(None);
        };
        let mut arguments: Vec<(Slot, SqlId)> = Vec::new();
        match (slots.is_empty(), self.take("(")) {
            (true, true) => bail!(SYNTAX_ERROR, "cursor \"{name}\" has no arguments"),
            (false, false) => bail!(SYNTAX_ERROR, "cursor \"{name}\" has arguments"),
            _ => {}
        }
        for (position, positional) in slots.iter().enumerate() {
            let slot = self.named_argument(&name, &slots)?.unwrap_or(*positional);
            if arguments.iter().any(|(given, _)| *given == slot) {
                let parameter = &self.program.variables[slot].name;
                bail!(
                    SYNTAX_ERROR,
                    "value for parameter \"{parameter}\" of cursor \"{name}\" specified more than once"
                );
            }
            arguments.push((slot, self.expression(&[")", ","])?));
            match (self.advance().is(")"), position + 1 == slots.len()) {
                (true, false) => bail!(SYNTAX_ERROR, "not enough arguments for cursor \"{name}\""),
                (false, true) => bail!(SYNTAX_ERROR, "too many arguments for cursor \"{name}\""),
                _ => {}
            }
        }
        Ok(Some(Opening { cursor, arguments, query: Source::Static(query), scrolls }))
    }

    /// Takes `name :=`, if that comes next.
    fn named_argument(&mut self, cursor: &str, slots: &[Slot]) -> Result<Option<Slot>> {
        let Some(name) = self.peek(0).name().filter(|_| self.peek(1).is(":=")) else { return Ok(None) };
        self.skip(2);
        let slot = slots.iter().copied().find(|slot| self.program.variables[*slot].name == name);
        slot.map(Some).ok_or_else(|| error!(SYNTAX_ERROR, "cursor \"{cursor}\" has no argument named \"{name}\""))
    }

    fn fetch(&mut self, has_targets: bool) -> Result<Action> {
        let (direction, count, is_single) = self.direction()?;
        self.choose([("from", ()), ("in", ())]);
        let cursor = self.cursor()?;
        if has_targets && !is_single {
            bail!(FEATURE_NOT_SUPPORTED, "FETCH statement cannot return multiple rows");
        }
        let targets = has_targets.then(|| self.expect("into").and_then(|()| self.list(Self::target))).transpose()?;
        Ok(Action::Fetch { cursor, direction, count, targets })
    }

    /// Also tells whether it reaches at most one row.
    fn direction(&mut self) -> Result<(Direction, Count, bool)> {
        use Direction::*;
        let sees_cursor = |parser: &Self| {
            let after = parser.peek((2 * parser.dotted().len()).saturating_sub(1));
            parser.sees("from") || parser.sees("in") || after.is("into") || after.is(";")
        };
        let fixed =
            [("next", (Forward, 1)), ("prior", (Backward, 1)), ("first", (Absolute, 1)), ("last", (Absolute, -1))];
        if let Some((direction, count)) = if sees_cursor(self) { Some((Forward, 1)) } else { self.choose(fixed) } {
            return Ok((direction, Count::Fixed(count), true));
        }
        if let Some(direction) = self.choose([("absolute", Absolute), ("relative", Relative)]) {
            return Ok((direction, Count::Computed(self.expression(&["from", "in"])?), true));
        }
        let direction = self.choose([("forward", Forward), ("backward", Backward)]).unwrap_or(Forward);
        Ok(if self.take("all") {
            (direction, Count::Fixed(i64::MAX), false)
        } else if sees_cursor(self) {
            (direction, Count::Fixed(1), true)
        } else {
            (direction, Count::Computed(self.expression(&["from", "in"])?), false)
        })
    }
}
