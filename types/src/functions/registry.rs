//! The table of functions, and the notation in which they are declared.
//!
//! Names are separated by spaces. Where a signature does not follow from [Rust types](super::typed), it is spelled out,
//! with `|` between overloads. An overload is `parameters -> result`, in `pg_type` names and these: `any` takes any
//! type; every `T` and `T[]` of a call share one type; `enum` is a `T` that is an enum; `scalar` is any type but an
//! array; a `range` and a `multirange` are of `T`. A last parameter that ends in `...` takes one argument or more.

use std::marker::PhantomData;
use std::sync::LazyLock;

use super::typed::{Declaration, ParameterKind, Typed};
use super::*;

/// The families, each of which declares its functions.
const FAMILIES: &[fn(&mut Registry)] = &[
    aggregate::collect::declare,
    aggregate::fold::declare,
    aggregate::ordered::declare,
    aggregate::statistics::declare,
    aggregate::sum::declare,
    arithmetic::declare,
    array::declare,
    assign::declare,
    bits::declare,
    bytes::declare,
    conversion::declare,
    crypto::declare,
    date_part::declare,
    date_picture::declare,
    datetime::declare,
    degrees::declare,
    digest::declare,
    enumeration::declare,
    format::declare,
    fuzzy::declare,
    geometry::declare,
    hash::declare,
    hstore::declare,
    introspection::declare,
    json::declare,
    json_record::declare,
    jsonb::declare,
    jsonpath::declare,
    ltree::declare,
    macaddr::declare,
    math::declare,
    money::declare,
    network::declare,
    notification::declare,
    number_picture::declare,
    pattern::declare,
    range::declare,
    record::declare,
    search::declare,
    series::declare,
    session::declare,
    slice::declare,
    string::declare,
    transaction_id::declare,
    trigram::declare,
    unicode::declare,
    vector::declare,
    window::declare,
    xml::declare,
];

pub(super) static REGISTRY: LazyLock<Vec<Function>> = LazyLock::new(|| {
    let mut registry = Registry(Vec::new());
    FAMILIES.iter().for_each(|declare| declare(&mut registry));
    registry.0.sort_by_key(|function| function.name);
    registry.0
});

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Parameter {
    Exact(Type),
    Any,
    Scalar,
    Element,
    Enum,
    Array,
    Range,
    Multirange,
}

#[derive(Clone)]
pub(super) struct Signature {
    pub parameters: Vec<Parameter>,
    pub is_variadic: bool,
    pub result: Parameter,
}

impl Parameter {
    /// Its type's oid, or that of the pseudo-type that PostgreSQL would declare.
    pub fn oid(self) -> u32 {
        match self {
            Parameter::Exact(ty) => ty.oid(),
            Parameter::Any => 2276,
            Parameter::Array => 2277,
            Parameter::Element => 2283,
            Parameter::Scalar => 2776,
            Parameter::Enum => 3500,
            Parameter::Range => 3831,
            Parameter::Multirange => 4537,
        }
    }

    fn parse(word: &str) -> Parameter {
        match word.trim_end_matches("...") {
            "any" => Parameter::Any,
            "scalar" => Parameter::Scalar,
            "enum" => Parameter::Enum,
            "range" => Parameter::Range,
            "multirange" => Parameter::Multirange,
            "T" => Parameter::Element,
            "T[]" => Parameter::Array,
            name => Parameter::Exact(
                Type::with_extensions().find(|ty| ty.typname() == name).expect("a declaration names a type"),
            ),
        }
    }
}

impl Signature {
    fn parse(text: &str) -> Signature {
        let (parameters, result) = text.rsplit_once("->").expect("a declaration has an arrow");
        Signature {
            parameters: parameters.split_whitespace().map(Parameter::parse).collect(),
            is_variadic: parameters.contains("..."),
            result: Parameter::parse(result.trim()),
        }
    }
}

pub(super) struct Registry(Vec<Function>);

/// The overloads just declared, which are strict and immutable until told otherwise.
pub(super) struct Declared<'a>(&'a mut [Function]);

struct Dynamic(fn(&Call, &[Value]) -> Result<Value>);

impl Scalar for Dynamic {
    fn on_row(&self, call: &Call, args: &[Value]) -> Result<Value> {
        (self.0)(call, args)
    }
}

impl Registry {
    pub fn add(&mut self, names: &'static str, overloads: &str, body: Body) -> Declared<'_> {
        self.add_signatures(names, overloads.split('|').map(Signature::parse).collect(), body)
    }

    fn add_signatures(&mut self, names: &'static str, signatures: Vec<Signature>, body: Body) -> Declared<'_> {
        let start = self.0.len();
        for signature in signatures {
            self.0.extend(names.split_whitespace().map(|name| Function {
                name,
                strict: true,
                volatility: Volatility::Immutable,
                body,
                signature: signature.clone(),
            }));
        }
        Declared(&mut self.0[start..])
    }

    /// A scalar function over Rust types.
    pub fn scalar<F: Declaration<Args>, Args: 'static>(&mut self, names: &'static str, body: F) -> Declared<'_> {
        self.add_typed(names, F::PARAMETERS, F::RESULT, Box::leak(Box::new(Typed(body, PhantomData))))
    }

    fn add_typed(
        &mut self,
        names: &'static str,
        kinds: &[ParameterKind],
        result: Type,
        body: &'static dyn Scalar,
    ) -> Declared<'_> {
        let mut signature = Signature { parameters: Vec::new(), is_variadic: false, result: Parameter::Exact(result) };
        let mut signatures = Vec::new();
        for kind in kinds {
            match kind {
                ParameterKind::Required(ty) => signature.parameters.push(Parameter::Exact(*ty)),
                ParameterKind::Optional(ty) => {
                    signatures.push(signature.clone());
                    signature.parameters.push(Parameter::Exact(*ty));
                }
                ParameterKind::Environment => {}
            }
        }
        signatures.push(signature);
        let mut declared = self.add_signatures(names, signatures, Body::Scalar(body));
        if kinds.contains(&ParameterKind::Environment) {
            declared.set_volatility(Volatility::Stable);
        }
        declared
    }

    /// A scalar function over values, whose types it learns from the call.
    pub fn dynamic(
        &mut self,
        names: &'static str,
        overloads: &str,
        body: fn(&Call, &[Value]) -> Result<Value>,
    ) -> Declared<'_> {
        self.add(names, overloads, Body::Scalar(Box::leak(Box::new(Dynamic(body)))))
    }

    pub fn set(
        &mut self,
        names: &'static str,
        overloads: &str,
        rows: fn(&Call, &[Value]) -> Result<Rows>,
    ) -> Declared<'_> {
        self.add(names, overloads, Body::Set { columns: &[], rows })
    }

    pub fn aggregate<A: Accumulator + Default + 'static>(
        &mut self,
        names: &'static str,
        overloads: &str,
    ) -> Declared<'_> {
        self.add(names, overloads, Body::Aggregate(|_| Box::<A>::default()))
    }
}

impl Declared<'_> {
    pub fn accepts_nulls(self) -> Self {
        self.0.iter_mut().for_each(|function| function.strict = false);
        self
    }

    pub fn stable(mut self) {
        self.set_volatility(Volatility::Stable);
    }

    pub fn volatile(mut self) {
        self.set_volatility(Volatility::Volatile);
    }

    fn set_volatility(&mut self, volatility: Volatility) {
        self.0.iter_mut().for_each(|function| function.volatility = volatility);
    }

    /// Marks the overloads that take a `timestamptz` as stable, since they read the session's zone.
    pub fn zoned(self) {
        let zoned = Parameter::Exact(Type::TIMESTAMPTZ);
        for function in self.0.iter_mut().filter(|function| function.signature.parameters.contains(&zoned)) {
            function.volatility = Volatility::Stable;
        }
    }
}

/// The rows of a function that returns one column.
pub(super) fn single_column(values: impl IntoIterator<Item = Value, IntoIter: Send> + 'static) -> Result<Rows> {
    Ok(Box::new(values.into_iter().map(|value| Ok(vec![value]))))
}
