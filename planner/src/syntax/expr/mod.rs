//! Expressions.
//!
//! sqlparser drives: it applies the operators by their precedence, and reads CASE, CAST, arrays, values and types.
//! Before each operand and each operator it calls the dialect, which is where we read the forms that its tree has no
//! place for.
//!
//! ```text
//! Reader::expr ─→ Parser::parse_subexpr ─┬─→ operand()     names, calls, parentheses, subqueries
//!                                        └─→ predicate()   IN, LIKE, BETWEEN, op ANY (…)
//!              ←─ convert() ←─ sqlparser's tree, with a leaf for each node of ours
//! ```
//!
//! No expression is read twice, so the time is linear in the text.

mod call;
mod convert;
mod operand;
mod predicate;
mod window;

use minuet_types::{Result, interrupt};
use sqlparser::ast as foreign;
use sqlparser::ast::helpers::attached_token::AttachedToken;
use sqlparser::dialect::Precedence;
use sqlparser::parser::{Parser, ParserError};
use sqlparser::tokenizer::{Token, TokenWithSpan};

pub(super) use self::convert::array_of;
use super::ast::Expr;
use super::dialect::precedence_of;
use super::reader::Reader;

impl Reader<'_, '_> {
    pub fn expr(&mut self) -> Result<Expr> {
        self.subexpr(0)
    }

    /// Stops before an operator that binds no tighter than this.
    pub fn expr_above(&mut self, floor: Precedence) -> Result<Expr> {
        self.subexpr(precedence_of(floor))
    }

    /// One operand, without any operator after it.
    pub fn primary(&mut self) -> Result<Expr> {
        let tree = self.delegate(Parser::parse_prefix)?;
        self.convert(&tree, 0)
    }

    fn subexpr(&mut self, floor: u8) -> Result<Expr> {
        let tree = self.delegate(|parser| parser.parse_subexpr(floor))?;
        self.convert(&tree, 0)
    }

    /// For the dialect's hooks. sqlparser's tree cannot hold what `read` returns, so it gets a leaf with the node's
    /// position, of a kind that it never puts in an expression itself. [`Self::convert`] swaps the node back in.
    pub(super) fn own_node(
        &mut self,
        read: impl FnOnce(&mut Self) -> Result<Option<Expr>>,
    ) -> Option<std::result::Result<foreign::Expr, ParserError>> {
        let span = self.span();
        Some(match interrupt::poll().and_then(|()| read(self)).transpose()? {
            Ok(node) => {
                self.context.nodes.borrow_mut().insert(span.start, node);
                Ok(foreign::Expr::Wildcard(AttachedToken(TokenWithSpan::new(Token::EOF, span))))
            }
            Err(error) => {
                self.context.failure.replace(Some(error));
                // This is the one error after which sqlparser tries no other reading.
                Err(ParserError::RecursionLimitExceeded)
            }
        })
    }
}
