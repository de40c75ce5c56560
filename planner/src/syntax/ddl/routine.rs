//! Functions, procedures, aggregates, operators and casts.

use minuet_catalog::{CAST_NAME, Name, ParameterMode, PseudoType};
use minuet_types::{Coercion, Error, Result, Volatility, bail};
use sqlparser::tokenizer::Token;

use super::{Ddl, ObjectName};
use crate::syntax::reader::Reader;
use crate::syntax::{TypeName, relation_name};

/// As in PostgreSQL.
const MAX_ROUTINE_PARAMETERS: usize = 100;
/// The kinds of object that are named with their parameters' types.
pub const ROUTINE_KINDS: [&str; 6] = ["function", "procedure", "routine", "aggregate", "operator", "cast"];
/// The starts of the types whose names have several words.
const TYPE_PHRASES: [&str; 16] = [
    "double precision",
    "character varying",
    "char varying",
    "bit varying",
    "national character",
    "national char",
    "timestamp with",
    "timestamp without",
    "time with",
    "time without",
    "interval year",
    "interval month",
    "interval day",
    "interval hour",
    "interval minute",
    "interval second",
];

#[derive(Clone, Debug)]
pub struct RoutineSpec {
    pub name: Name,
    pub or_replace: bool,
    pub parameters: Vec<ParameterSpec>,
    pub body: RoutineBody,
}

#[derive(Clone, Debug)]
pub enum RoutineBody {
    Function {
        result: Option<RoutineType>,
        returns_set: bool,
        options: Vec<RoutineOption>,
    },
    Procedure(Vec<RoutineOption>),
    Aggregate(Vec<(String, Attribute)>),
    Operator(Vec<(String, Attribute)>),
    /// With no function it goes through text.
    Cast {
        target: RoutineType,
        function: Option<ObjectName>,
        coercion: Coercion,
    },
}

/// The value of one of the attributes that define an aggregate or an operator.
#[derive(Clone, Debug)]
pub enum Attribute {
    Function(Name),
    Type(RoutineType),
    Text(String),
}

#[derive(Clone, Debug)]
pub struct ParameterSpec {
    pub name: Option<String>,
    /// None if it is not given, which means IN.
    pub mode: Option<ParameterMode>,
    pub ty: RoutineType,
    pub default: Option<String>,
}

#[derive(Clone, Debug)]
pub enum RoutineType {
    Named(TypeName),
    Pseudo(PseudoType),
    /// `table.column%TYPE`
    OfColumn(Name, String),
}

#[derive(Clone, Debug)]
pub enum RoutineOption {
    Language(String),
    Source(String),
    /// RETURN or BEGIN ATOMIC: as it is written, and its statements.
    StandardBody(String, String),
    Volatility(Volatility),
    Strict(bool),
    SecurityDefiner(bool),
    Leakproof(bool),
    Parallel(Option<char>),
    Cost(f32),
    Rows(f32),
    /// No value removes it.
    Set(String, Option<String>),
    SetFromCurrent(String),
    ResetAll,
}

impl ParameterSpec {
    pub fn of(ty: RoutineType) -> ParameterSpec {
        ParameterSpec { name: None, mode: None, ty, default: None }
    }
}

impl Reader<'_, '_> {
    /// None unless one comes next.
    pub(super) fn create_routine(&mut self, or_replace: bool) -> Result<Option<Ddl>> {
        self.refuse("CREATE", &["operator class", "operator family"])?;
        let read = self.choose([
            ("function", Self::function as fn(&mut Self) -> _),
            ("procedure", |reader| {
                Ok((reader.routine_name()?, reader.parameters()?, RoutineBody::Procedure(reader.routine_options()?)))
            }),
            ("aggregate", Self::aggregate),
            ("operator", |reader| {
                Ok((reader.operator_name()?, Vec::new(), RoutineBody::Operator(reader.attributes()?)))
            }),
            ("cast", Self::cast),
        ]);
        let Some((name, parameters, body)) = read.map(|read| read(self)).transpose()? else { return Ok(None) };
        Ok(Some(Ddl::CreateRoutine(Box::new(RoutineSpec { name, or_replace, parameters, body }))))
    }

    /// Words such as `left` are reserved, but may name a function.
    pub(in crate::syntax) fn routine_name(&mut self) -> Result<Name> {
        relation_name(self.path()?.parts, &self.context.database)
    }

    fn operator_name(&mut self) -> Result<Name> {
        let schema = (*self.peek(1) == Token::Period).then(|| self.word()).transpose()?;
        self.take_token(Token::Period);
        // The tokenizer may have cut it into several.
        let mut name = String::new();
        while let Some(part) =
            Some(self.peek(0).to_string()).filter(|part| part.chars().all(|each| "+-*/<>=~!@#%^&|`?".contains(each)))
        {
            name += &part;
            self.advance();
        }
        if name.is_empty() {
            return Err(self.unexpected());
        }
        Ok(Name { schema, name })
    }

    /// The name of an existing object of this kind.
    pub(in crate::syntax) fn object_name(&mut self, kind: &str) -> Result<ObjectName> {
        let (name, signature) = match kind {
            "cast" => (Name::bare(CAST_NAME), Some(self.cast_types()?.map(ParameterSpec::of).into())),
            "operator" => {
                let side = |reader: &mut Self| (!reader.take("none")).then(|| reader.routine_type()).transpose();
                let (name, sides) = (self.operator_name()?, self.parenthesized(|reader| reader.list(side))?);
                (name, Some(sides.into_iter().flatten().map(ParameterSpec::of).collect()))
            }
            _ if ROUTINE_KINDS.contains(&kind) => {
                (self.routine_name()?, self.sees_parenthesis().then(|| self.parameters()).transpose()?)
            }
            _ => return self.table_and_only(),
        };
        Ok(ObjectName { name, signature, only: false })
    }

    fn function(&mut self) -> Result<(Name, Vec<ParameterSpec>, RoutineBody)> {
        let (name, mut parameters) = (self.routine_name()?, self.parameters()?);
        let (mut result, mut returns_set) = (None, false);
        if self.take("returns table") {
            if parameters.iter().any(|each| each.mode.is_some_and(ParameterMode::is_output)) {
                bail!(SYNTAX_ERROR, "OUT and INOUT arguments aren't allowed in TABLE functions");
            }
            let column = |reader: &mut Self| {
                let name = Some(reader.word()?);
                Ok(ParameterSpec {
                    name,
                    mode: Some(ParameterMode::Table),
                    ..ParameterSpec::of(reader.routine_type()?)
                })
            };
            parameters.extend(self.parenthesized(|reader| reader.list(column))?);
            returns_set = true;
        } else if !self.sees("returns null on") && self.take("returns") {
            returns_set = self.take("setof");
            result = Some(self.routine_type()?);
        }
        Ok((name, parameters, RoutineBody::Function { result, returns_set, options: self.routine_options()? }))
    }

    fn parameters(&mut self) -> Result<Vec<ParameterSpec>> {
        let parameters = self.parenthesized(|reader| {
            let parameters =
                if reader.take_token(Token::Mul) { Vec::new() } else { reader.list_or_none(Self::parameter)? };
            reader.refuse("an aggregate with", &["order by"]).map(|()| parameters)
        })?;
        if parameters.iter().filter(|each| each.mode.is_none_or(ParameterMode::is_input)).count()
            > MAX_ROUTINE_PARAMETERS
        {
            bail!(TOO_MANY_ARGUMENTS, "functions cannot have more than {MAX_ROUTINE_PARAMETERS} arguments");
        }
        Ok(parameters)
    }

    fn parameter_mode(&mut self) -> Option<ParameterMode> {
        use ParameterMode::*;
        self.choose([("in out", InOut), ("inout", InOut), ("in", In), ("out", Out), ("variadic", Variadic)])
    }

    fn parameter(&mut self) -> Result<ParameterSpec> {
        self.refuse("an aggregate with", &["order by"])?;
        let mode = self.parameter_mode();
        let has_name = matches!(self.peek(1), Token::Word(_))
            && !["default", "array", "order"].iter().any(|word| self.sees_at(1, word))
            && !TYPE_PHRASES.iter().any(|phrase| self.sees(phrase));
        let name = has_name.then(|| self.word()).transpose()?;
        let (mode, ty) = (mode.or_else(|| self.parameter_mode()), self.routine_type()?);
        let has_default = self.take("default") || self.take_token(Token::Eq);
        Ok(ParameterSpec { name, mode, ty, default: has_default.then(|| self.text_of(Self::expr)).transpose()? })
    }

    fn routine_type(&mut self) -> Result<RoutineType> {
        let dots = (0..).take_while(|part| *self.peek(2 * part + 1) == Token::Period).count();
        if *self.peek(2 * dots + 1) == Token::Mod && self.sees_at(2 * dots + 2, "type") {
            let (table, column) = self.column_name()?;
            self.advance();
            return self.expect("type").map(|()| RoutineType::OfColumn(table, column));
        }
        if let Token::Word(word) = self.peek(2 * dots).clone()
            && (dots == 0 || self.sees("pg_catalog"))
        {
            let word = word.value.to_ascii_lowercase();
            if let Some(pseudo) = PseudoType::named(&word) {
                return self.path().map(|_| RoutineType::Pseudo(pseudo));
            }
            let lacking = ["any", "cstring", "internal"];
            if lacking.contains(&word.as_str()) {
                return Err(Error::unsupported(format_args!("type {word}")));
            }
        }
        self.type_name().map(RoutineType::Named)
    }

    pub(super) fn routine_options(&mut self) -> Result<Vec<RoutineOption>> {
        let mut options: Vec<RoutineOption> = Vec::new();
        while !self.at_end() && !self.take("restrict") {
            let option = self.routine_option()?;
            let is_repeated =
                options.iter().any(|known| std::mem::discriminant(known) == std::mem::discriminant(&option));
            if is_repeated && !matches!(option, RoutineOption::Set(..) | RoutineOption::SetFromCurrent(_)) {
                bail!(SYNTAX_ERROR, "conflicting or redundant options");
            }
            options.push(option);
        }
        Ok(options)
    }

    fn routine_option(&mut self) -> Result<RoutineOption> {
        use RoutineOption::*;
        self.refuse("a function with", &["window", "transform", "support"])?;
        self.take("external");
        let flag = self.choose([
            ("immutable", Volatility(minuet_types::Volatility::Immutable)),
            ("stable", Volatility(minuet_types::Volatility::Stable)),
            ("volatile", Volatility(minuet_types::Volatility::Volatile)),
            ("strict", Strict(true)),
            ("returns null on null input", Strict(true)),
            ("called on null input", Strict(false)),
            ("security definer", SecurityDefiner(true)),
            ("security invoker", SecurityDefiner(false)),
            ("leakproof", Leakproof(true)),
            ("not leakproof", Leakproof(false)),
            ("parallel safe", Parallel(Some('s'))),
            ("parallel restricted", Parallel(Some('r'))),
            ("parallel unsafe", Parallel(None)),
            ("reset all", ResetAll),
        ]);
        Ok(if let Some(flag) = flag {
            flag
        } else if self.take("language") {
            Language(self.option_value()?.to_lowercase())
        } else if self.take("as") {
            let source = self.string()?;
            if self.take_token(Token::Comma) {
                return Err(Error::unsupported("a function in a shared library"));
            }
            Source(source)
        } else if let Some(option) = self.choose([("cost", Cost as fn(f32) -> _), ("rows", Rows)]) {
            match self.option_value()?.parse::<f32>() {
                Ok(amount) if amount > 0.0 && amount.is_finite() => option(amount),
                _ => bail!(INVALID_PARAMETER_VALUE, "COST and ROWS must be positive"),
            }
        } else if self.take("reset") {
            Set(self.setting_name()?, None)
        } else if self.take("set") {
            let dots = (0..).take_while(|part| *self.peek(2 * part + 1) == Token::Period).count();
            if self.sees_at(2 * dots + 1, "from current") {
                let name = self.setting_name()?;
                self.expect("from current").map(|()| SetFromCurrent(name))?
            } else {
                self.assignment().map(|(name, value)| Set(name, value))?
            }
        } else {
            let (statements, tokens) = self.with_tokens(Self::standard_body)?;
            StandardBody(self.text_at(tokens), statements.join(";\n"))
        })
    }

    /// The text of each statement.
    fn standard_body(&mut self) -> Result<Vec<String>> {
        let statement = |reader: &mut Self| {
            if reader.take("return") {
                return Ok(format!("SELECT {}", reader.text_of(Self::expr)?));
            } else if !reader.sees_data_statement() {
                return Err(Error::unsupported("this statement in an unquoted function body"));
            }
            reader.text_of(Self::data_statement)
        };
        if self.sees("return") {
            return Ok(vec![statement(self)?]);
        }
        self.expect("begin atomic")?;
        let mut statements = Vec::new();
        while !self.take("end") {
            if !self.take_token(Token::SemiColon) {
                statements.push(statement(self)?);
                self.expect_token(Token::SemiColon)?;
            }
        }
        Ok(statements)
    }

    fn aggregate(&mut self) -> Result<(Name, Vec<ParameterSpec>, RoutineBody)> {
        let name = self.routine_name()?;
        // In the old form, the one argument's type is among the attributes.
        let parameters = if *self.peek(2) == Token::Eq { Vec::new() } else { self.parameters()? };
        Ok((name, parameters, RoutineBody::Aggregate(self.attributes()?)))
    }

    fn attributes(&mut self) -> Result<Vec<(String, Attribute)>> {
        let attribute = |reader: &mut Self| {
            let name = reader.word()?;
            let value = match name.as_str() {
                _ if !reader.take_token(Token::Eq) => Attribute::Text("true".to_owned()),
                "basetype" if matches!(reader.peek(0), Token::SingleQuotedString(_)) => {
                    Attribute::Text(reader.string()?)
                }
                "stype" | "stype1" | "mstype" | "basetype" | "leftarg" | "rightarg" => {
                    Attribute::Type(reader.routine_type()?)
                }
                "commutator" | "negator" | "sortop" if reader.take("operator") => {
                    Attribute::Function(reader.parenthesized(Self::operator_name)?)
                }
                "commutator" | "negator" | "sortop" => Attribute::Function(reader.operator_name()?),
                "function" | "procedure" | "restrict" | "join" => Attribute::Function(reader.routine_name()?),
                _ if name.trim_end_matches('1').ends_with("func") => {
                    let function = reader.routine_name()?;
                    // PostgreSQL too ignores any types that follow.
                    reader.optional_list(Self::routine_type)?;
                    Attribute::Function(function)
                }
                _ => Attribute::Text(reader.option_value()?),
            };
            Ok((name, value))
        };
        self.parenthesized(|reader| reader.list(attribute))
    }

    fn cast_types(&mut self) -> Result<[RoutineType; 2]> {
        self.parenthesized(|reader| {
            let source = reader.routine_type()?;
            reader.expect("as")?;
            Ok([source, reader.routine_type()?])
        })
    }

    fn cast(&mut self) -> Result<(Name, Vec<ParameterSpec>, RoutineBody)> {
        let [source, target] = self.cast_types()?;
        self.refuse("a cast", &["without function"])?;
        self.expect("with")?;
        let function = (!self.take("inout"))
            .then(|| self.expect("function").and_then(|()| self.object_name("function")))
            .transpose()?;
        let coercion = self.choose([("as implicit", Coercion::Implicit), ("as assignment", Coercion::Assignment)]);
        let body = RoutineBody::Cast { target, function, coercion: coercion.unwrap_or(Coercion::Explicit) };
        Ok((Name::bare(CAST_NAME), vec![ParameterSpec::of(source)], body))
    }
}
