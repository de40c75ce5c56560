//! A statement's parameters, whose types may follow from their use.

use minuet_types::{Result, Type, bail};

use crate::limits::MAX_PARAMETERS;
use crate::{Expr, Op};

#[derive(Default)]
pub(super) struct Parameters {
    /// None where parameters are not allowed.
    types: Option<Vec<Type>>,
    are_lifted_literals: bool,
}

impl Parameters {
    pub fn allowed(types: Vec<Type>, are_lifted_literals: bool) -> Parameters {
        Parameters { types: Some(types), are_lifted_literals }
    }

    /// Whether they stand for literals: see [`crate::syntax::NormalizedQuery`].
    pub fn are_lifted_literals(&self) -> bool {
        self.are_lifted_literals
    }

    /// `$number`.
    pub fn reference(&mut self, number: usize) -> Result<Expr> {
        let Some(types) = self.types.as_mut().filter(|_| (1..=MAX_PARAMETERS).contains(&number)) else {
            bail!(UNDEFINED_PARAMETER, "there is no parameter ${number}");
        };
        if types.len() < number {
            types.resize(number, Type::UNKNOWN);
        }
        Ok(Expr::new(Op::Parameter(number - 1), Vec::new(), types[number - 1]))
    }

    /// A parameter's type. If it has none yet, it takes the one that this use wants.
    pub fn infer(&mut self, index: usize, wanted: Type) -> Type {
        let Some(ty) = self.types.as_mut().and_then(|types| types.get_mut(index)) else { return Type::UNKNOWN };
        if *ty == Type::UNKNOWN {
            *ty = if wanted.is_reg() { Type::TEXT } else { wanted.unmodified() };
        }
        *ty
    }

    /// One that nothing has given a type is text.
    pub fn types(&self) -> Vec<Type> {
        self.types.iter().flatten().map(|ty| if *ty == Type::UNKNOWN { Type::TEXT } else { *ty }).collect()
    }
}
