//! Typed scalar expressions.

use std::collections::BTreeSet;
use std::sync::Arc;

use minuet_catalog::Sequence;
use minuet_storage::BranchId;
use minuet_types::{Body, Coercion, Resolved, Result, Type, Value, Volatility, can_cast};
use serde::{Deserialize, Serialize};

use crate::{Plan, RoutineCall};

/// Names one value that flows through a query. No two sources in a statement share one, subqueries included, so an
/// expression means the same wherever the optimiser moves it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ColumnId(pub usize);

pub type ColumnSet = BTreeSet<ColumnId>;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Expr {
    pub op: Op,
    pub args: Vec<Expr>,
    pub ty: Type,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Op {
    Column(ColumnId),
    Constant(Value),
    Parameter(usize),
    /// A scalar function or operator. The arguments have its types.
    Call(Arc<Resolved>),
    /// Of two values of one type.
    Compare(Comparison),
    And,
    Or,
    Not,
    IsNull,
    Cast(Coercion),
    /// A cast that leaves every value as it is.
    Relabel,
    /// `[when, then]…, else`
    Case,
    Coalesce,
    Greatest,
    Least,
    /// `value, item…`
    InList,
    /// `value, body`: evaluates the value once, for a body that uses it several times as this column.
    Let(ColumnId),
    /// `array, test`: the OR of the test with each element as this column.
    AnyElement(ColumnId),
    Array,
    Row,
    /// `array, subscript…`
    Subscript,
    /// `array, lower, upper`
    Slice,
    /// `value, array`: whether an element equals the value. An array that many rows search is indexed.
    InArray,
    /// Like `Relabel`, to a collation that prevails over those of columns.
    Collate,
    // These never leave their session. They stay last, as serde numbers variants differently after one it skips.
    #[serde(skip)]
    NextValue(Arc<Sequence>, BranchId),
    #[serde(skip)]
    Subquery(Box<Subquery>),
    #[serde(skip)]
    Routine(Arc<RoutineCall>),
    /// `array, first, next`: a user's aggregate. The state starts as `first`, and becomes `next` for each element.
    #[serde(skip)]
    Fold {
        state: ColumnId,
        element: ColumnId,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Comparison {
    Equal,
    NotEqual,
    Less,
    LessOrEqual,
    Greater,
    GreaterOrEqual,
    /// Equality under which null equals null.
    NotDistinct,
}

impl Comparison {
    pub fn parse(symbol: &str) -> Option<Comparison> {
        use Comparison::*;
        [Equal, NotEqual, Less, LessOrEqual, Greater, GreaterOrEqual].into_iter().find(|op| op.symbol() == symbol)
    }

    pub fn symbol(self) -> &'static str {
        match self {
            Comparison::Equal => "=",
            Comparison::NotEqual => "<>",
            Comparison::Less => "<",
            Comparison::LessOrEqual => "<=",
            Comparison::Greater => ">",
            Comparison::GreaterOrEqual => ">=",
            Comparison::NotDistinct => "IS NOT DISTINCT FROM",
        }
    }

    /// The same test with its sides exchanged.
    pub fn mirrored(self) -> Comparison {
        match self {
            Comparison::Less => Comparison::Greater,
            Comparison::LessOrEqual => Comparison::GreaterOrEqual,
            Comparison::Greater => Comparison::Less,
            Comparison::GreaterOrEqual => Comparison::LessOrEqual,
            symmetric => symmetric,
        }
    }

    #[inline]
    pub fn holds(self, order: std::cmp::Ordering) -> bool {
        match self {
            Comparison::Equal | Comparison::NotDistinct => order.is_eq(),
            Comparison::NotEqual => order.is_ne(),
            Comparison::Less => order.is_lt(),
            Comparison::LessOrEqual => order.is_le(),
            Comparison::Greater => order.is_gt(),
            Comparison::GreaterOrEqual => order.is_ge(),
        }
    }
}

#[derive(Clone, Debug)]
pub struct Subquery {
    /// Copies of one subquery share it, and so share their result.
    pub id: ColumnId,
    pub kind: SubqueryKind,
    pub plan: Plan,
    /// The columns of enclosing queries that the plan reads.
    pub outer: ColumnSet,
}

impl PartialEq for Subquery {
    fn eq(&self, other: &Subquery) -> bool {
        self.id == other.id
    }
}

#[derive(Clone, Debug)]
pub enum SubqueryKind {
    Scalar(ColumnId),
    Array(ColumnId),
    Exists,
    /// The OR, over the rows, of the expression's one argument, which reads these columns of theirs.
    Any(Vec<ColumnId>),
}

impl Subquery {
    /// If the test of an ANY is one equality: its side outside the subquery, and its side within.
    pub fn equality<'e>(&self, test: &'e Expr) -> Option<[&'e Expr; 2]> {
        let columns = self.result_columns();
        let is_inner = |side: &Expr| side.columns().iter().all(|column| columns.contains(column));
        test.as_equality(|side| !side.reads_any(columns), is_inner)
    }

    pub fn result_columns(&self) -> &[ColumnId] {
        match &self.kind {
            SubqueryKind::Scalar(column) | SubqueryKind::Array(column) => std::slice::from_ref(column),
            SubqueryKind::Exists => &[],
            SubqueryKind::Any(columns) => columns,
        }
    }
}

impl PartialEq for Expr {
    fn eq(&self, other: &Expr) -> bool {
        // 1.0 and 1.00 are equal values, but not the same constant.
        let same_spelling = || match (&self.op, &other.op) {
            (Op::Constant(Value::Int(_) | Value::Text(_)), _) => true,
            (Op::Constant(left), Op::Constant(right)) => format!("{left:?}") == format!("{right:?}"),
            _ => true,
        };
        self.ty == other.ty && self.op == other.op && self.args == other.args && same_spelling()
    }
}

impl Expr {
    pub fn new(op: Op, args: Vec<Expr>, ty: Type) -> Expr {
        Expr { op, args, ty }
    }

    pub fn column(column: ColumnId, ty: Type) -> Expr {
        Expr::new(Op::Column(column), Vec::new(), ty)
    }

    pub fn constant(value: impl Into<Value>, ty: Type) -> Expr {
        Expr::new(Op::Constant(value.into()), Vec::new(), ty)
    }

    pub fn null(ty: Type) -> Expr {
        Expr::constant(Value::Null, ty)
    }

    pub fn boolean(value: bool) -> Expr {
        Expr::constant(value, Type::BOOL)
    }

    pub fn compare(left: Expr, comparison: Comparison, right: Expr) -> Expr {
        Expr::new(Op::Compare(comparison), vec![left, right], Type::BOOL)
    }

    pub fn all(terms: Vec<Expr>) -> Expr {
        Expr::connect(Op::And, terms, true)
    }

    pub fn any(terms: Vec<Expr>) -> Expr {
        Expr::connect(Op::Or, terms, false)
    }

    fn connect(op: Op, mut terms: Vec<Expr>, when_empty: bool) -> Expr {
        match terms.len() {
            0 => Expr::boolean(when_empty),
            1 => terms.remove(0),
            _ => Expr::new(op, terms, Type::BOOL),
        }
    }

    pub fn negated(self) -> Expr {
        Expr::new(Op::Not, vec![self], Type::BOOL)
    }

    pub fn negated_if(self, negate: bool) -> Expr {
        if negate { self.negated() } else { self }
    }

    pub fn null_test(self) -> Expr {
        Expr::new(Op::IsNull, vec![self], Type::BOOL)
    }

    pub fn take(&mut self) -> Expr {
        std::mem::replace(self, Expr::null(Type::UNKNOWN))
    }

    /// Without the casts that change neither a value nor how it compares.
    pub fn peeled(&self) -> &Expr {
        if matches!(self.op, Op::Relabel | Op::Collate) && self.ty.orders_like(self.args[0].ty) {
            self.args[0].peeled()
        } else {
            self
        }
    }

    /// Without the casts that change no value, though they may change its collation.
    pub fn unlabelled(&self) -> &Expr {
        if matches!(self.op, Op::Relabel | Op::Collate) { self.args[0].unlabelled() } else { self }
    }

    pub fn as_column(&self) -> Option<ColumnId> {
        if let Op::Column(column) = self.peeled().op { Some(column) } else { None }
    }

    pub fn as_constant(&self) -> Option<&Value> {
        if let Op::Constant(value) = &self.op { Some(value) } else { None }
    }

    pub fn as_subquery(&self) -> Option<&Subquery> {
        if let Op::Subquery(subquery) = &self.op { Some(subquery) } else { None }
    }

    /// For an equality with one side that `is_left` accepts and one that `is_right` does: those sides.
    pub fn as_equality(&self, is_left: impl Fn(&Expr) -> bool, is_right: impl Fn(&Expr) -> bool) -> Option<[&Expr; 2]> {
        let (Op::Compare(Comparison::Equal), [a, b]) = (&self.op, &self.args[..]) else { return None };
        [[a, b], [b, a]].into_iter().find(|[left, right]| is_left(left) && is_right(right))
    }

    /// The terms of an AND.
    pub fn into_conjuncts(self) -> Vec<Expr> {
        match self.op {
            Op::And => self.args.into_iter().flat_map(Expr::into_conjuncts).collect(),
            Op::Constant(Value::Bool(true)) => Vec::new(),
            _ => vec![self],
        }
    }

    /// Whether the test holds for this or any part of it, outside subqueries' plans.
    pub fn contains(&self, test: &impl Fn(&Expr) -> bool) -> bool {
        test(self) || self.args.iter().any(|arg| arg.contains(test))
    }

    /// Visits the parts, innermost first, outside subqueries' plans.
    pub fn rewrite(&mut self, visit: &mut impl FnMut(&mut Expr) -> Result<()>) -> Result<()> {
        self.args.iter_mut().try_for_each(|arg| arg.rewrite(visit))?;
        visit(self)
    }

    pub fn has_subquery(&self) -> bool {
        self.contains(&|part| part.as_subquery().is_some())
    }

    /// Whether two evaluations on one row may differ, or have an effect.
    pub fn is_volatile(&self) -> bool {
        self.contains(&|part| match &part.op {
            Op::Call(call) => call.function.volatility == Volatility::Volatile,
            Op::Routine(call) => call.routine.volatility == Volatility::Volatile,
            Op::NextValue(..) => true,
            Op::Subquery(subquery) => subquery.plan.is_volatile(),
            _ => false,
        })
    }

    /// For any values that a table is likely to hold: a date near the end of time can still overflow.
    pub fn cannot_fail(&self) -> bool {
        let is_safe = match &self.op {
            Op::Column(_) | Op::Constant(_) | Op::Compare(_) | Op::And | Op::Or | Op::Not | Op::IsNull => true,
            Op::Relabel | Op::Collate | Op::Coalesce | Op::InList | Op::InArray => true,
            Op::Cast(_) => self.ty.modifier < 0 && can_cast(self.args[0].ty, self.ty, Coercion::Implicit),
            Op::Call(call) => self.ty.category() == 'D' && ["+", "-"].contains(&call.function.name),
            _ => false,
        };
        is_safe && self.args.iter().all(Expr::cannot_fail)
    }

    /// Whether the top operation needs more than columns and the environment: see [`crate::Scope::external`].
    pub fn is_external(&self) -> bool {
        match &self.op {
            Op::Parameter(_) | Op::NextValue(..) | Op::Subquery(_) | Op::Routine(_) | Op::Fold { .. } => true,
            Op::Call(call) => !matches!(call.function.body, Body::Scalar(_)),
            _ => false,
        }
    }

    /// Whether a [`crate::PureScope`] can evaluate it.
    pub fn is_pure(&self) -> bool {
        !self.contains(&Expr::is_external)
    }

    /// The columns that it reads from its surroundings.
    pub fn columns(&self) -> ColumnSet {
        let mut columns = ColumnSet::new();
        self.add_columns(&mut columns);
        columns
    }

    pub fn add_columns(&self, columns: &mut ColumnSet) {
        self.args.iter().for_each(|arg| arg.add_columns(columns));
        match &self.op {
            Op::Column(column) => _ = columns.insert(*column),
            Op::Let(local) | Op::AnyElement(local) => _ = columns.remove(local),
            Op::Fold { state, element } => columns.retain(|column| column != state && column != element),
            Op::Subquery(subquery) => {
                columns.retain(|column| !subquery.result_columns().contains(column));
                columns.extend(&subquery.outer);
            }
            _ => {}
        }
    }

    pub fn reads_any(&self, columns: &[ColumnId]) -> bool {
        self.columns().iter().any(|column| columns.contains(column))
    }
}
