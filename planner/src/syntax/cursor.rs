//! DECLARE, FETCH, MOVE and CLOSE.

use minuet_types::Result;
use sqlparser::tokenizer::Token;

use super::reader::Reader;
use super::{CursorCommand, Movement, Statement};

impl Reader<'_, '_> {
    pub(super) fn declare(&mut self) -> Result<Statement> {
        let name = self.identifier()?;
        self.refuse("a cursor that is", &["binary"])?;
        self.choose([("insensitive", ()), ("asensitive", ())]);
        let scrolls = self.choose([("scroll", true), ("no scroll", false)]).unwrap_or(true);
        self.expect("cursor")?;
        let holds = self.choose([("with hold", true), ("without hold", false)]).unwrap_or(false);
        self.expect("for")?;
        Ok(Statement::Cursor(CursorCommand::Declare { name, scrolls, holds, query: self.data_statement()? }))
    }

    pub(super) fn fetch(&mut self, returns_rows: bool) -> Result<Statement> {
        let fixed = self.choose([
            ("next", Movement::Scan(1)),
            ("prior", Movement::Scan(-1)),
            ("first", Movement::Absolute(1)),
            ("last", Movement::Absolute(-1)),
        ]);
        let movement = if let Some(movement) = fixed {
            movement
        } else if self.take("absolute") {
            Movement::Absolute(self.integer()?)
        } else if self.take("relative") {
            Movement::Relative(self.integer()?)
        } else {
            let sign = self.choose([("forward", 1), ("backward", -1)]).unwrap_or(1);
            let count = match self.peek(0) {
                Token::Number(..) | Token::Minus | Token::Plus => self.integer()?,
                _ => self.choose([("all", i64::MAX)]).unwrap_or(1),
            };
            if count == 0 { Movement::Relative(0) } else { Movement::Scan(count.saturating_mul(sign)) }
        };
        self.choose([("from", ()), ("in", ())]);
        Ok(Statement::Cursor(CursorCommand::Fetch { name: self.identifier()?, movement, returns_rows }))
    }

    pub(super) fn close(&mut self) -> Result<Statement> {
        Ok(Statement::Cursor(CursorCommand::Close((!self.take("all")).then(|| self.identifier()).transpose()?)))
    }
}
