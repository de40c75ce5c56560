//! The table of functions, and the notation in which they are declared.
//!
//! Names are separated by spaces and overloads by `|`. An overload is `parameters -> result`, in `pg_type` names and
//! these: `any` takes any type; every `T` and `T[]` of a call share one type; `enum` is a `T` that is an enum;
//! `scalar` is any type but an array. A last parameter that ends in `...` takes one argument or more.

use std::sync::LazyLock;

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
    bytes::declare,
    conversion::declare,
    date_part::declare,
    date_picture::declare,
    datetime::declare,
    degrees::declare,
    enumeration::declare,
    format::declare,
    introspection::declare,
    json::declare,
    jsonb::declare,
    math::declare,
    network::declare,
    number_picture::declare,
    pattern::declare,
    record::declare,
    series::declare,
    session::declare,
    string::declare,
    window::declare,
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
        }
    }

    fn parse(word: &str) -> Parameter {
        match word.trim_end_matches("...") {
            "any" => Parameter::Any,
            "scalar" => Parameter::Scalar,
            "enum" => Parameter::Enum,
            "T" => Parameter::Element,
            "T[]" => Parameter::Array,
            name => Parameter::Exact(Type::all().find(|ty| ty.typname() == name).expect("a declaration names a type")),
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

impl Registry {
    pub fn add(&mut self, names: &'static str, overloads: &str, body: Body) -> Declared<'_> {
        let start = self.0.len();
        for signature in overloads.split('|').map(Signature::parse) {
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

    pub fn scalar(
        &mut self,
        names: &'static str,
        overloads: &str,
        body: fn(&Call, &[Value]) -> Result<Value>,
    ) -> Declared<'_> {
        self.add(names, overloads, Body::Scalar(body))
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

    pub fn stable(self) {
        self.0.iter_mut().for_each(|function| function.volatility = Volatility::Stable);
    }

    pub fn volatile(self) {
        self.0.iter_mut().for_each(|function| function.volatility = Volatility::Volatile);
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
