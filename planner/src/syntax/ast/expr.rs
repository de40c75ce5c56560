//! Expressions, calls and windows.

use super::{DataType, Path, Query, Span};
use crate::{FrameExclusion, FrameUnit};

#[derive(Clone, Debug)]
pub enum Expr {
    Column(Path),
    /// `t.*`
    WholeRow(Path),
    Literal(Literal, Span),
    /// The number after `$`.
    Parameter(usize, Span),
    Default,
    Cast(Box<Expr>, Box<DataType>),
    Collate(Box<Expr>, Path),
    And(Vec<Expr>),
    Or(Vec<Expr>),
    Not(Box<Expr>),
    Prefix(String, Box<Expr>),
    Binary(Box<Expr>, String, Box<Expr>),
    /// `left op ANY (right)` or `left op ALL (right)`, where `right` is a subquery or an array.
    Quantified {
        left: Box<Expr>,
        operator: String,
        all: bool,
        right: Box<Expr>,
    },
    /// Of a row, IS NOT NULL is not the opposite of IS NULL.
    IsNull {
        value: Box<Expr>,
        negated: bool,
    },
    /// IS TRUE or IS FALSE, or with None, IS UNKNOWN.
    IsTruth(Box<Expr>, Option<bool>),
    IsNotDistinct(Box<Expr>, Box<Expr>),
    Between {
        value: Box<Expr>,
        low: Box<Expr>,
        high: Box<Expr>,
        symmetric: bool,
    },
    InList(Box<Expr>, Vec<Expr>),
    Case {
        operand: Option<Box<Expr>>,
        /// Each WHEN and its THEN.
        branches: Vec<(Expr, Expr)>,
        otherwise: Option<Box<Expr>>,
    },
    Exists(Box<Query>),
    Subquery(Box<Query>),
    ArraySubquery(Box<Query>),
    Array(Vec<Expr>),
    Row {
        fields: Vec<Expr>,
        /// Whether it starts with ROW. GROUP BY takes any other row for a list of keys.
        has_keyword: bool,
    },
    Call(Box<Call>),
    Indirection(Box<Expr>, Vec<Step>),
}

impl Expr {
    pub fn call(function: &str, args: Vec<Expr>, span: Span) -> Expr {
        Expr::Call(Box::new(Call { args, ..Call::of(Path { parts: vec![function.to_owned()], span }) }))
    }

    pub fn cast(value: Expr, data_type: DataType) -> Expr {
        Expr::Cast(Box::new(value), Box::new(data_type))
    }

    pub fn negated_if(self, negated: bool) -> Expr {
        if negated { Expr::Not(Box::new(self)) } else { self }
    }
}

#[derive(Clone, Debug)]
pub enum Literal {
    /// With its sign, if it is negative.
    Number(String),
    String(String),
    /// With the `b` or the `x` that it starts with.
    Bits(String),
    Boolean(bool),
    Null,
}

/// One step into a value.
#[derive(Clone, Debug)]
pub enum Step {
    Field(String, Span),
    /// `.*`
    AllFields,
    Index(Expr),
    Slice(Option<Expr>, Option<Expr>),
}

#[derive(Clone, Debug)]
pub struct Call {
    pub name: Path,
    pub args: Vec<Expr>,
    /// `name => value`. These follow the others.
    pub named_args: Vec<(String, Expr)>,
    /// `count(*)`
    pub is_star: bool,
    pub distinct: bool,
    /// Whether VARIADIC stands before the last argument.
    pub is_variadic: bool,
    pub order: Vec<SortKey>,
    pub within_group: Vec<SortKey>,
    pub filter: Option<Expr>,
    pub over: Option<Over>,
}

impl Call {
    pub fn of(name: Path) -> Call {
        Call {
            name,
            args: Vec::new(),
            named_args: Vec::new(),
            is_star: false,
            distinct: false,
            is_variadic: false,
            order: Vec::new(),
            within_group: Vec::new(),
            filter: None,
            over: None,
        }
    }
}

#[derive(Clone, Debug)]
pub struct SortKey {
    pub expr: Expr,
    pub descending: bool,
    pub nulls_first: bool,
}

#[derive(Clone, Debug)]
pub enum Over {
    Named(String),
    Window(Box<Window>),
}

#[derive(Clone, Debug)]
pub struct Window {
    /// The named window that it adds to.
    pub base: Option<String>,
    pub partition: Vec<Expr>,
    pub order: Vec<SortKey>,
    pub frame: Option<Frame>,
}

#[derive(Clone, Debug)]
pub struct Frame {
    pub unit: FrameUnit,
    pub start: FrameBound,
    pub end: FrameBound,
    pub exclusion: FrameExclusion,
}

/// No offset means UNBOUNDED.
#[derive(Clone, Debug)]
pub enum FrameBound {
    Preceding(Option<Expr>),
    CurrentRow,
    Following(Option<Expr>),
}
