//! Applying a `jsonpath` to a document. Items flow depth first, so a search can stop at its first.

use std::cmp::Ordering;
use std::sync::Arc;

use super::method::{Moment, apply};
use super::{Node, Path, Step};
use crate::limits::check_array_elements;
use crate::numeric::Rounding;
use crate::regexp::{self, Flags, Regex};
use crate::{Env, Error, Json, Numeric, Result, interrupt};

/// Why the items stop coming.
pub(super) enum Stop {
    /// An error that a predicate turns into unknown, and that `silent` hides.
    Fault(Error),
    Fatal(Error),
    Enough,
}

impl From<Error> for Stop {
    fn from(error: Error) -> Stop {
        if error.state.code().starts_with("22") { Stop::Fault(error) } else { Stop::Fatal(error) }
    }
}

pub(super) type Flow<T = ()> = std::result::Result<T, Stop>;
pub(super) type Sink<'s> = &'s mut dyn FnMut(Item) -> Flow;

#[derive(Clone, Copy)]
pub(super) enum Item<'j> {
    Json(&'j Json),
    Moment(&'j Moment),
}

/// An item that an operator keeps. It needs nothing of an array or an object.
enum Operand {
    Scalar(Json),
    Container,
    Moment(Moment),
}

pub struct Evaluator<'a> {
    pub path: &'a Path,
    pub document: &'a Json,
    pub variables: Option<&'a Json>,
    pub env: &'a Env,
    pub is_silent: bool,
    /// Whether a time without a zone may be compared with one that has a zone.
    pub uses_zone: bool,
}

#[derive(Clone, Copy)]
struct Scope<'s> {
    current: Item<'s>,
    /// That of the array being subscripted.
    last_index: i64,
    /// Whether a missing key or item only gives nothing.
    is_lenient: bool,
}

pub(super) fn regex(pattern: &str, flags: &str) -> Result<Arc<Regex>> {
    let lines = match (flags.contains('s'), flags.contains('m')) {
        (false, false) => 'p',
        (false, true) => 'n',
        (true, false) => 's',
        (true, true) => 'w',
    };
    regexp::compile(
        pattern,
        Flags::parse(&String::from_iter(flags.chars().filter(|flag| "iq".contains(*flag)).chain([lines])))?,
    )
}

impl Evaluator<'_> {
    /// None for a fault that is hidden.
    fn run(&self, sink: Sink) -> Result<Option<()>> {
        let scope = Scope { current: Item::Json(self.document), last_index: 0, is_lenient: !self.path.is_strict };
        match self.each(&self.path.root, scope, sink) {
            Ok(()) | Err(Stop::Enough) => Ok(Some(())),
            Err(Stop::Fault(_)) if self.is_silent => Ok(None),
            Err(Stop::Fault(error) | Stop::Fatal(error)) => Err(error),
        }
    }

    pub fn exists(&self) -> Result<Option<bool>> {
        let mut exists = false;
        Ok(self.run(&mut |_| self.note_found(&mut exists))?.map(|()| exists))
    }

    /// A strict path goes on, to see whether a later item is at fault.
    fn note_found(&self, exists: &mut bool) -> Flow {
        *exists = true;
        if self.path.is_strict { Ok(()) } else { Err(Stop::Enough) }
    }

    /// Up to any fault that is hidden.
    pub fn items(&self) -> Result<Vec<Json>> {
        let mut items = Vec::new();
        self.run(&mut |item| {
            items.push(match item {
                Item::Json(json) => json.clone(),
                Item::Moment(moment) => moment.to_json(),
            });
            Ok(check_array_elements(items.len())?)
        })?;
        Ok(items)
    }

    fn each(&self, node: &Node, scope: Scope, sink: Sink) -> Flow {
        interrupt::poll()?;
        match node {
            Node::Literal(json) => sink(Item::Json(json)),
            Node::Root => sink(Item::Json(self.document)),
            Node::Current => sink(scope.current),
            Node::Last => sink(Item::Json(&Json::Number(scope.last_index.into()))),
            Node::Variable(name) => match self.variables.and_then(|all| all.get(name)) {
                Some(json) => sink(Item::Json(json)),
                None => Err(error!(UNDEFINED_OBJECT, "could not find jsonpath variable \"{name}\"").into()),
            },
            Node::Steps(start, steps) => {
                self.each(start, scope, &mut |item| self.follow(steps, item, scope, true, sink))
            }
            Node::Sign(sign, operand) => {
                self.operands(operand, scope, true)?.into_iter().try_for_each(|operand| match operand {
                    Operand::Scalar(Json::Number(number)) => {
                        sink(Item::Json(&Json::Number(if *sign == "-" { number.negate() } else { number })))
                    }
                    _ => Err(error!(
                        SQL_JSON_NUMBER_NOT_FOUND,
                        "operand of unary jsonpath operator {sign} is not a numeric value"
                    )
                    .into()),
                })
            }
            Node::Binary(symbol, sides) if !node.is_predicate() => {
                let [left, right] = [self.operands(&sides[0], scope, true)?, self.operands(&sides[1], scope, true)?];
                let number = |operands: &[Operand], side: &str| match operands {
                    [Operand::Scalar(Json::Number(number))] => Ok(number.clone()),
                    _ => Err(error!(
                        SINGLETON_SQL_JSON_ITEM_REQUIRED,
                        "{side} operand of jsonpath operator {symbol} is not a single numeric value"
                    )),
                };
                let operation = [Numeric::add, Numeric::sub, Numeric::mul, Numeric::div, Numeric::rem]
                    ["+-*/%".find(symbol).unwrap_or(0)];
                sink(Item::Json(&Json::Number(operation(&number(&left, "left")?, &number(&right, "right")?)?)))
            }
            _ => sink(Item::Json(&self.test(node, scope)?.map_or(Json::Null, Json::Bool))),
        }
    }

    /// With `unwraps`, a lax path takes an array for its items.
    fn operands(&self, node: &Node, scope: Scope, unwraps: bool) -> Flow<Vec<Operand>> {
        let (mut all, of) = (Vec::new(), |json: &Json| {
            if matches!(json, Json::Array(_) | Json::Object(_)) {
                Operand::Container
            } else {
                Operand::Scalar(json.clone())
            }
        });
        self.each(node, scope, &mut |item| {
            match item {
                Item::Json(Json::Array(items)) if unwraps && !self.path.is_strict => all.extend(items.iter().map(of)),
                Item::Json(json) => all.push(of(json)),
                Item::Moment(moment) => all.push(Operand::Moment(moment.clone())),
            }
            Ok(check_array_elements(all.len())?)
        })?;
        Ok(all)
    }

    fn follow(&self, steps: &[Step], item: Item, scope: Scope, unwraps: bool, sink: Sink) -> Flow {
        let Some((step, rest)) = steps.split_first() else { return sink(item) };
        let (json, is_lax) = (if let Item::Json(json) = item { Some(json) } else { None }, !self.path.is_strict);
        let takes_array =
            matches!(step, Step::AnyItem | Step::Items(_) | Step::Descendants(..) | Step::Method("size" | "type"));
        if let Some(Json::Array(items)) = json.filter(|_| unwraps && is_lax && !takes_array) {
            return items.iter().try_for_each(|item| self.follow(steps, Item::Json(item), scope, false, sink));
        }
        interrupt::poll()?;
        let missing = |error: Error| if scope.is_lenient { Ok(()) } else { Err(Stop::Fault(error)) };
        let mut next = |item: Item| self.follow(rest, item, scope, true, sink);
        match (step, json) {
            (Step::Key(key), _) if let Some(member) = json.and_then(|json| json.get(key)) => next(Item::Json(member)),
            (Step::Key(_), _) if scope.is_lenient => Ok(()),
            (Step::Key(key), Some(Json::Object(_))) => {
                missing(error!(SQL_JSON_MEMBER_NOT_FOUND, "JSON object does not contain key \"{key}\""))
            }
            (Step::Key(_), _) => {
                missing(error!(SQL_JSON_MEMBER_NOT_FOUND, "jsonpath member accessor can only be applied to an object"))
            }
            (Step::AnyKey, Some(Json::Object(members))) => {
                members.iter().try_for_each(|(_, member)| next(Item::Json(member)))
            }
            (Step::AnyKey, _) => missing(error!(
                SQL_JSON_OBJECT_NOT_FOUND,
                "jsonpath wildcard member accessor can only be applied to an object"
            )),
            (Step::AnyItem, Some(Json::Array(items))) => items.iter().try_for_each(|item| next(Item::Json(item))),
            (Step::Items(runs), Some(Json::Array(items))) => {
                self.subscript(runs, items.len(), scope, &mut |at| next(Item::Json(&items[at])))
            }
            (Step::Method("size"), Some(Json::Array(items))) => {
                next(Item::Json(&Json::Number((items.len() as i64).into())))
            }
            (Step::AnyItem, _) if is_lax => next(item),
            (Step::Items(runs), _) if is_lax => self.subscript(runs, 1, scope, &mut |_| next(item)),
            (Step::Method("size"), _) if is_lax => next(Item::Json(&Json::Number(Numeric::ONE))),
            (Step::AnyItem | Step::Items(_) | Step::Method("size"), _) => {
                missing(error!(SQL_JSON_ARRAY_NOT_FOUND, "jsonpath accessor {step} can only be applied to an array"))
            }
            (Step::Filter(predicate), _) => match self.test(predicate, Scope { current: item, ..scope })? {
                Some(true) => next(item),
                _ => Ok(()),
            },
            (&Step::Descendants(first, last), _) => {
                let mut pending = vec![(item, 0)];
                while let Some((item, level)) = pending.pop() {
                    let inner: Option<Vec<&Json>> = match item {
                        Item::Json(Json::Array(items)) => Some(items.iter().collect()),
                        Item::Json(Json::Object(members)) => Some(members.iter().map(|(_, member)| member).collect()),
                        _ => None,
                    };
                    if level >= first || first == u32::MAX && last == u32::MAX && level > 0 && inner.is_none() {
                        self.follow(rest, item, Scope { is_lenient: true, ..scope }, true, sink)?;
                    }
                    pending.extend(
                        inner
                            .into_iter()
                            .flatten()
                            .rev()
                            .filter(|_| level < last)
                            .map(|json| (Item::Json(json), level + 1)),
                    );
                }
                Ok(())
            }
            (Step::Method(_) | Step::Datetime(_), _) => apply(step, item, self.document, &mut next),
        }
    }

    fn subscript(
        &self,
        runs: &[(Node, Option<Node>)],
        length: usize,
        scope: Scope,
        visit: &mut dyn FnMut(usize) -> Flow,
    ) -> Flow {
        let last_index = length as i64 - 1;
        let index = |node: &Node| -> Flow<i64> {
            let [Operand::Scalar(Json::Number(number))] =
                &self.operands(node, Scope { last_index, ..scope }, false)?[..]
            else {
                return Err(error!(
                    INVALID_SQL_JSON_SUBSCRIPT,
                    "jsonpath array subscript is not a single numeric value"
                )
                .into());
            };
            let index = number.rescale(0, Rounding::TowardZero)?.to_i64().filter(|index| i32::try_from(*index).is_ok());
            index.ok_or_else(|| {
                error!(INVALID_SQL_JSON_SUBSCRIPT, "jsonpath array subscript is out of integer range").into()
            })
        };
        for (first, last) in runs {
            let first = index(first)?;
            let last = last.as_ref().map_or(Ok(first), index)?;
            if !scope.is_lenient && (first < 0 || first > last || last > last_index) {
                return Err(error!(INVALID_SQL_JSON_SUBSCRIPT, "jsonpath array subscript is out of bounds").into());
            }
            (first.max(0)..=last.min(last_index)).try_for_each(|at| visit(at as usize))?;
        }
        Ok(())
    }

    /// None is unknown.
    fn test(&self, node: &Node, scope: Scope) -> Flow<Option<bool>> {
        let outcome = match node {
            Node::Not(inner) => return Ok(self.test(inner, scope)?.map(|truth| !truth)),
            Node::IsUnknown(inner) => return Ok(Some(self.test(inner, scope)?.is_none())),
            Node::Binary(symbol @ ("&&" | "||"), sides) => {
                let (decisive, left) = (Some(*symbol == "||"), self.test(&sides[0], scope)?);
                let right = if left == decisive { left } else { self.test(&sides[1], scope)? };
                return Ok(if right == decisive { right } else { left.and(right) });
            }
            Node::Exists(inner) => {
                let mut exists = false;
                match self.each(inner, scope, &mut |_| self.note_found(&mut exists)) {
                    Ok(()) | Err(Stop::Enough) => Ok(Some(exists)),
                    Err(stop) => Err(stop),
                }
            }
            _ => self.test_operands(node, scope),
        };
        if let Err(Stop::Fault(_)) = outcome { Ok(None) } else { outcome }
    }

    /// Whether any pair of items passes. An unknown pair decides a strict path, and a true one a lax path.
    fn test_operands(&self, node: &Node, scope: Scope) -> Flow<Option<bool>> {
        let (left, right) = match node {
            Node::Binary(symbol, sides) => {
                (self.operands(&sides[0], scope, true)?, self.operands(&sides[1], scope, *symbol != "starts with")?)
            }
            Node::LikeRegex { text, .. } => (self.operands(text, scope, true)?, vec![Operand::Container]),
            _ => return Ok(None),
        };
        let mut outcome = Some(false);
        for (left, right) in left.iter().flat_map(|left| right.iter().map(move |right| (left, right))) {
            interrupt::poll()?;
            match (self.test_pair(node, left, right)?, self.path.is_strict) {
                (Some(false), _) => {}
                (truth @ None, true) | (truth @ Some(true), false) => return Ok(truth),
                (truth, _) => outcome = truth,
            }
        }
        Ok(outcome)
    }

    fn test_pair(&self, node: &Node, left: &Operand, right: &Operand) -> Result<Option<bool>> {
        use Operand::Scalar;
        let (symbol, order): (_, Option<Ordering>) = match (node, left, right) {
            (Node::LikeRegex { pattern, flags, .. }, Scalar(Json::String(text)), _) => {
                return regex(pattern, flags)?.is_match(text).map(Some);
            }
            (Node::Binary("starts with", _), Scalar(Json::String(text)), Scalar(Json::String(start))) => {
                return Ok(Some(text.starts_with(start)));
            }
            (Node::Binary("starts with", _), ..) => return Ok(None),
            (Node::Binary(symbol, _), Scalar(left), Scalar(right)) if left.rank() == right.rank() => {
                (symbol, Some(left.cmp(right)))
            }
            (Node::Binary(symbol, _), Scalar(Json::Null), _) | (Node::Binary(symbol, _), _, Scalar(Json::Null)) => {
                return Ok(Some(*symbol == "!="));
            }
            (Node::Binary(symbol, _), Operand::Moment(left), Operand::Moment(right)) => {
                (symbol, left.compare(right, self.uses_zone, self.env)?)
            }
            _ => return Ok(None),
        };
        Ok(order.map(|order| match order {
            Ordering::Equal => matches!(*symbol, "==" | "<=" | ">="),
            Ordering::Less => matches!(*symbol, "!=" | "<=" | "<"),
            Ordering::Greater => matches!(*symbol, "!=" | ">=" | ">"),
        }))
    }
}
