//! The parts of a value: fields, subscripts and slices.

use minuet_types::{Coercion, Error, Result, Type, bail};

use super::Binder;
use super::whole_row::field;
use crate::limits::MAX_NESTING;
use crate::syntax::ast::{self, Step};
use crate::{Expr, Op};

impl Binder<'_> {
    pub(super) fn indirection(&mut self, root: &ast::Expr, steps: &[Step]) -> Result<Expr> {
        let mut value = self.expr(root)?;
        if steps.len() > MAX_NESTING {
            bail!(STATEMENT_TOO_COMPLEX, "more than {MAX_NESTING} subscripts and fields follow one another");
        }
        let is_subscript = |step: &Step| matches!(step, Step::Index(_) | Step::Slice(..));
        for run in steps.chunk_by(|a, b| is_subscript(a) && is_subscript(b)) {
            value = match run {
                [Step::AllFields] if value.ty.is_record() => value,
                [Step::AllFields] => bail!(WRONG_OBJECT_TYPE, "type {} is not composite", value.ty),
                [Step::Field(name, span)] => {
                    let field = field(value, name).map_err(|error| self.located(error, *span))?;
                    // A field of a table's whole row is its column.
                    let column =
                        field.as_column().map(|column| &self.columns[column]).filter(|column| column.name == *name);
                    if let (Some(recorder), Some((_, position))) =
                        (&mut self.recorder, column.and_then(|column| column.origin))
                    {
                        recorder.column(*span, Some(position));
                    }
                    field
                }
                _ if value.ty == Type::JSONB => {
                    let (path, _) = self.jsonb_path(run)?;
                    self.build().operator(Some(value), "#>", path)?
                }
                [Step::Index(index)] if value.ty == Type::NAME => self.part_by("name_element", value, index)?,
                [Step::Index(index)] if [Type::POINT, Type::LINE, Type::BOX, Type::LSEG].contains(&value.ty) => {
                    self.part_by("shape_part", value, index)?
                }
                [Step::Index(first), Step::Index(second)] if [Type::BOX, Type::LSEG].contains(&value.ty) => {
                    let point = self.part_by("shape_part", value, first)?;
                    self.part_by("shape_part", point, second)?
                }
                [Step::Index(key)] if value.ty == Type::HSTORE => {
                    let key = self.argument_of("a subscript", key, Type::TEXT)?;
                    self.build().operator(Some(value), "->", key)?
                }
                _ => self.subscripts(value, run)?,
            };
        }
        Ok(value)
    }

    /// A `name` is an array of `"char"` that starts at 0, and a `point` one of floats.
    fn part_by(&mut self, function: &str, whole: Expr, index: &ast::Expr) -> Result<Expr> {
        let index = self.argument_of("a subscript", index, Type::INT4)?;
        self.build().call(function, vec![whole, index])
    }

    /// The subscripts as an array of text, and whether the first is an integer.
    pub(super) fn jsonb_path(&mut self, steps: &[Step]) -> Result<(Expr, bool)> {
        let (mut path, mut starts_with_index) = (Vec::new(), false);
        for step in steps {
            let Step::Index(index) = step else {
                bail!(DATATYPE_MISMATCH, "jsonb subscript does not support slices");
            };
            let step = self.expr(index).and_then(|step| self.coercer.typed(step))?;
            if step.ty.category() != 'S' && !matches!(step.ty, Type::INT2 | Type::INT4) {
                bail!(DATATYPE_MISMATCH, "subscript type {} is not supported", step.ty);
            }
            starts_with_index |= path.is_empty() && step.ty.is_integer();
            path.push(self.coercer.coerce(step, Type::TEXT, Coercion::Explicit)?);
        }
        Ok((Expr::new(Op::Array, path, Type::TEXT.array()), starts_with_index))
    }

    fn subscripts(&mut self, array: Expr, steps: &[Step]) -> Result<Expr> {
        let Some(element) = array.ty.element() else {
            bail!(DATATYPE_MISMATCH, "cannot subscript type {} because it does not support subscripting", array.ty);
        };
        if steps.iter().any(|step| matches!(step, Step::Slice(..))) {
            let [lower, upper] = self.slice_bounds(steps)?;
            return match steps {
                [_] => Ok(Expr::new(Op::Slice, [vec![array], lower.args, upper.args].concat(), element.array())),
                _ => self.build().call("array_slice", vec![array, lower, upper]),
            };
        }
        let mut args = vec![array];
        for step in steps {
            if let Step::Index(index) = step {
                args.push(self.argument_of("a subscript", index, Type::INT4)?);
            }
        }
        Ok(Expr::new(Op::Subscript, args, element))
    }

    /// An array of the lower bounds, and one of the upper. Among slices, `[n]` means `[1:n]`.
    pub(super) fn slice_bounds(&mut self, steps: &[Step]) -> Result<[Expr; 2]> {
        let mut bound = |given: Option<&ast::Expr>, default: i32| match given {
            Some(expr) => self.argument_of("a subscript", expr, Type::INT4),
            None => Ok(Expr::constant(default, Type::INT4)),
        };
        let (mut lowers, mut uppers) = (Vec::new(), Vec::new());
        for step in steps {
            let (lower, upper) = match step {
                Step::Slice(lower, upper) => (bound(lower.as_ref(), i32::MIN)?, bound(upper.as_ref(), i32::MAX)?),
                Step::Index(upper) => (bound(None, 1)?, bound(Some(upper), i32::MAX)?),
                Step::Field(..) | Step::AllFields => return Err(Error::internal("a field among subscripts")),
            };
            lowers.push(lower);
            uppers.push(upper);
        }
        Ok([lowers, uppers].map(|bounds| Expr::new(Op::Array, bounds, Type::INT4.array())))
    }
}
