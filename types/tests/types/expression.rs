//! Evaluates the little SQL that the cases are written in: literals, `::`, calls, and one operator per parenthesis.
//! A call of an aggregate reads the column `x` of a trailing `from <call> x`.

use minuet_types::*;

/// A type, and one value or, from a set-returning function, any number.
type Column = (Type, Vec<Value>);

struct Evaluator<'a> {
    rest: &'a str,
    env: &'a Env,
    x: Column,
}

/// The outcome of a query as the case files spell it.
pub fn answer(query: &str) -> String {
    let env = &Env { time_zone: TimeZone::parse("America/New_York").unwrap(), ..Env::default() };
    let evaluate = |rest, x| Evaluator { rest, env, x }.expression();
    let nothing = (Type::UNKNOWN, Vec::new());
    let outcome = match query.strip_suffix(" x").and_then(|query| query.split_once(" from ")) {
        Some((select, from)) => evaluate(from, nothing).and_then(|x| evaluate(select, x)),
        None => evaluate(query, nothing),
    };
    match outcome {
        Err(error) => format!("error {} {error}", error.state.code()),
        Ok((_, values)) if values.is_empty() => "no rows".to_owned(),
        Ok((ty, values)) => {
            let show = |value: &Value| {
                if value.is_null() { " null".to_owned() } else { format!(" [{}]", to_text(value, ty, env)) }
            };
            format!("{ty}{}", values.iter().map(show).collect::<String>()).replace('\n', "\\n")
        }
    }
}

impl<'a> Evaluator<'a> {
    fn eat(&mut self, symbol: &str) -> bool {
        self.rest.trim_start().strip_prefix(symbol).map(|rest| self.rest = rest).is_some()
    }

    fn take(&mut self, belongs: impl Fn(char) -> bool) -> &'a str {
        let (rest, taken) = (self.rest.trim_start(), self.rest.trim_start().trim_start_matches(belongs));
        self.rest = taken;
        &rest[..rest.len() - taken.len()]
    }

    fn operator(&mut self) -> &'a str {
        self.take(|c| "+-*/<>=~!@#%^&|?".contains(c))
    }

    fn expression(&mut self) -> Result<Column> {
        let left = match self.operator() {
            "" => self.operand()?,
            symbol => {
                let operand = self.operand()?;
                self.call(resolve_operator(symbol, None, operand.0)?, vec![operand])?
            }
        };
        let symbol = self.operator();
        if symbol.is_empty() {
            return Ok(left);
        }
        let right = self.operand()?;
        if let "=" | "<" = symbol {
            let ty = comparison_type(left.0, symbol, right.0)?;
            let (left, right) = (self.cast(left, ty, Coercion::Implicit)?, self.cast(right, ty, Coercion::Implicit)?);
            return Ok((Type::BOOL, vec![if symbol == "=" { left == right } else { left < right }.into()]));
        }
        self.call(resolve_operator(symbol, Some(left.0), right.0)?, vec![left, right])
    }

    fn operand(&mut self) -> Result<Column> {
        let mut column = self.primary()?;
        while self.eat("::") {
            let mut name = self.take(|c| c.is_alphanumeric() || " _\"[]".contains(c)).to_owned();
            if self.eat("(") {
                name += &format!("({})", self.take(|c| c != ')'));
                self.eat(")");
                name += self.take(|c| "[]".contains(c));
            }
            let ty = Type::parse_name(&name)?;
            if !can_cast(column.0, ty, Coercion::Explicit) {
                bail!(CANNOT_COERCE, "cannot cast type {} to {ty}", column.0);
            }
            column = (ty, self.cast(column, ty, Coercion::Explicit)?);
        }
        Ok(column)
    }

    fn primary(&mut self) -> Result<Column> {
        if self.eat("(") {
            return Ok(self.arguments()?.remove(0));
        } else if self.eat("'") {
            let text;
            (text, self.rest) = self.rest.split_once('\'').expect("a closing quote");
            return Ok((Type::UNKNOWN, vec![text.into()]));
        }
        let word = self.take(|c| c.is_alphanumeric() || "_.\"".contains(c)).trim_matches('"');
        if self.eat("(") {
            return self.function(word);
        }
        let types = match word {
            "x" => return Ok(self.x.clone()),
            "null" => return Ok((Type::UNKNOWN, vec![Value::Null])),
            _ => [Type::INT4, Type::INT8, Type::NUMERIC, Type::BOOL],
        };
        Ok(types.into_iter().find_map(|ty| Some((ty, vec![parse_text(word, ty, self.env).ok()?]))).expect("a literal"))
    }

    fn arguments(&mut self) -> Result<Vec<Column>> {
        let mut args = Vec::new();
        while !self.eat(")") {
            self.eat(",");
            args.push(self.expression()?);
        }
        Ok(args)
    }

    fn function(&mut self, name: &str) -> Result<Column> {
        let mut args = self.arguments()?;
        if self.eat("within group (order by x)") {
            self.x.1.sort();
            args.insert(0, self.x.clone());
        }
        let types: Vec<_> = args.iter().map(|arg| arg.0).collect();
        match name {
            "row" => {
                Ok((Type::RECORD, vec![Value::Record(args.into_iter().map(|(ty, v)| (ty, v[0].clone())).collect())]))
            }
            "coalesce" => {
                let ty = common_type(&types, "COALESCE")?;
                Ok((ty, self.cast(args.remove(0), ty, Coercion::Implicit)?))
            }
            _ => self.call(resolve_function(name, &types)?, args),
        }
    }

    fn cast(&self, (from, values): Column, to: Type, context: Coercion) -> Result<Vec<Value>> {
        values.into_iter().map(|value| cast(value, from, to, context, self.env)).collect()
    }

    fn call(&self, resolved: Resolved, args: Vec<Column>) -> Result<Column> {
        let columns = args.into_iter().zip(&resolved.args).map(|(arg, &ty)| self.cast(arg, ty, Coercion::Implicit));
        let columns = columns.collect::<Result<Vec<_>>>()?;
        let count = columns.iter().map(Vec::len).find(|&length| length != 1).unwrap_or(1);
        let rows =
            (0..count).map(|i| columns.iter().map(|column| column[i % column.len()].clone()).collect::<Vec<_>>());
        let is_taken = |row: &Vec<Value>| !resolved.function.strict || !row.iter().any(Value::is_null);
        let call = &Call { env: self.env, types: &resolved.args, result: resolved.result };
        let mut values = Vec::new();
        match resolved.function.body {
            Body::Scalar(body) => {
                for row in rows {
                    values.push(if is_taken(&row) { body.on_row(call, &row)? } else { Value::Null });
                }
            }
            Body::Set { columns, rows: body } => {
                for args in rows.filter(is_taken) {
                    for row in body(call, &args)? {
                        let record = |row| Value::Record(columns.iter().map(|column| column.1).zip(row).collect());
                        values.push(if columns.len() > 1 { record(row?) } else { row?.remove(0) });
                    }
                }
            }
            Body::Aggregate(start) => {
                let mut accumulator = start(call);
                rows.filter(is_taken).try_for_each(|row| accumulator.add(call, &row))?;
                values.push(accumulator.result(call)?);
            }
            Body::Window | Body::Session => panic!("{} has no body here", resolved.function.name),
        }
        Ok((resolved.result, values))
    }
}
