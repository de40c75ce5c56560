//! Values, conditions and aggregates, with subqueries among them.

use super::{Generator, KINDS, Kind, MAX_WORK, Scope};

const COMPARED_KINDS: [Kind; 9] =
    [Kind::Int, Kind::Int, Kind::Int, Kind::Int, Kind::Numeric, Kind::Float, Kind::Text, Kind::Date, Kind::Time];

impl Generator {
    pub(super) fn column_of(&mut self, kind: Kind, relations: &[impl AsRef<str>]) -> String {
        format!("{}.{}", relations[self.random.usize(..relations.len())].as_ref(), self.pick(kind.columns()))
    }

    fn column(&mut self, kind: Kind, scope: &Scope) -> String {
        let is_outer = !scope.outer.is_empty() && self.one_in(5);
        self.column_of(kind, if is_outer { &scope.outer } else { &scope.own })
    }

    pub(super) fn equality(&mut self, left: &[String], right: &[String]) -> String {
        let kind = self.pick(&COMPARED_KINDS);
        format!("{} = {}", self.column_of(kind, left), self.column_of(kind, right))
    }

    pub(super) fn value(&mut self, kind: Kind, scope: &Scope, height: u8) -> String {
        if height == 0 || self.one_in(3) {
            return self.column(kind, scope);
        } else if scope.depth > 0 && self.one_in(8) {
            return self.scalar_subquery(kind, scope);
        }
        let (left, literal) = (self.value(kind, scope, height - 1), self.pick(kind.literals()));
        let right = if self.random.bool() { literal.to_owned() } else { self.value(kind, scope, height - 1) };
        match (kind, self.random.u8(..7)) {
            (_, 0) => format!("CASE WHEN {} THEN {left} ELSE {right} END", self.condition(scope, 0)),
            (_, 1) => format!("coalesce({left}, {right})"),
            (Kind::Int, 2) => format!("CASE WHEN {right} <> 0 THEN {left} / nullif({right}, 0) END"),
            (Kind::Int, 3) => format!("({left} * {literal})"),
            (Kind::Int, _) => format!("({left} {} {right})", self.pick(&["+", "-"])),
            (Kind::Numeric, 2) => format!("({left} * {})", self.pick(Kind::Int.literals())),
            (Kind::Numeric, 3) => format!("extract(year FROM {})", self.value(Kind::Date, scope, height - 1)),
            (Kind::Numeric, 4) => format!("extract(hour FROM {})", self.value(Kind::Time, scope, height - 1)),
            (Kind::Float, 2) => format!("{}::float8", self.column(Kind::Int, scope)),
            (Kind::Numeric | Kind::Float, _) => format!("({left} {} {right})", self.pick(&["+", "-", "*"])),
            (Kind::Text, 2) => {
                let kind = self.pick(&[Kind::Int, Kind::Date, Kind::Time]);
                format!("{}::text", self.column(kind, scope))
            }
            (Kind::Text, 3) => format!("substr({left}, 1, 2)"),
            (Kind::Text, _) => format!("({left} || {right})"),
            (Kind::Date, 2) => format!("{}::date", self.column(Kind::Time, scope)),
            (Kind::Date, _) => format!("({left} + {})", self.pick(Kind::Int.literals())),
            (Kind::Time, 2) => format!("{}::timestamptz", self.column(Kind::Date, scope)),
            (Kind::Time, 3) => format!("date_trunc('{}', {left})", self.pick(&["day", "month"])),
            (Kind::Time, _) => format!("({left} + interval '{}')", self.pick(&["1 day", "90 minutes", "-1 month"])),
        }
    }

    /// Its argument reads a column of its own query, or else it would belong to an outer one.
    pub(super) fn aggregate(&mut self, scope: &Scope) -> String {
        let scope = &Scope { outer: Vec::new(), depth: 0, ..scope.clone() };
        let (any, number) = (self.pick(&KINDS), self.pick(&KINDS[..2]));
        let filter =
            if self.one_in(5) { format!(" FILTER (WHERE {})", self.condition(scope, 0)) } else { String::new() };
        match self.random.u8(..9) {
            0 => format!("count(*){filter}"),
            1 => format!("count({}{}){filter}", self.pick(&["", "DISTINCT "]), self.value(any, scope, 1)),
            2 | 3 => any.plain(&format!("{}({}){filter}", self.pick(&["min", "max"]), self.value(any, scope, 1))),
            4 => format!("sum(DISTINCT {}){filter}", self.value(Kind::Int, scope, 1)),
            5 => Kind::Float.plain(&format!(
                "{}({}){filter}",
                self.pick(&["sum", "avg"]),
                self.column(Kind::Float, scope)
            )),
            6 => format!("{}({}){filter}", self.pick(&["bool_and", "bool_or"]), self.condition(scope, 0)),
            _ => format!("{}({}){filter}", self.pick(&["sum", "avg"]), self.value(number, scope, 2)),
        }
    }

    /// A WHERE clause, or nothing.
    pub(super) fn filter(&mut self, scope: &Scope) -> String {
        let mut terms = Vec::new();
        if !scope.outer.is_empty() && !self.one_in(3) {
            let is_equality = !self.one_in(4);
            terms.push(if is_equality {
                self.equality(&scope.own, &scope.outer)
            } else {
                format!("{} <= {}", self.column_of(Kind::Int, &scope.own), self.column_of(Kind::Int, &scope.outer))
            });
        }
        if scope.depth > 0 && self.random.bool() {
            terms.push(if scope.runs * 6 > MAX_WORK { self.hashed_subquery(scope) } else { self.subquery_test(scope) });
        } else if !self.one_in(3) {
            terms.push(self.condition(scope, 2));
        }
        if terms.is_empty() { String::new() } else { format!("WHERE {}", terms.join(" AND ")) }
    }

    pub(super) fn condition(&mut self, scope: &Scope, height: u8) -> String {
        let kind = self.pick(&COMPARED_KINDS);
        let (column, not) = (self.column(kind, scope), self.pick(&["", "NOT "]));
        let operator = self.pick(&["=", "<", "<=", ">", ">=", "<>", "<>", "IS DISTINCT FROM"]);
        let [literal, other] = [(); 2].map(|()| self.pick(kind.literals()));
        match self.random.u8(..if height == 0 { 8 } else { 15 }) {
            0 | 1 => format!("{column} {operator} {literal}"),
            2 => format!("{column} IS {not}NULL"),
            3 => format!("{column} {not}IN ({literal}, {other}{})", self.pick(&["", "", "", ", NULL"])),
            4 => format!("{column} {not}BETWEEN {literal} AND {other}"),
            5 => format!(
                "{} {not}LIKE {}",
                self.column(Kind::Text, scope),
                self.pick(&["'a%'", "'%b%'", "'_'", "'%_1%'"])
            ),
            6 => format!("{} {operator} {}", self.column(Kind::Int, scope), self.column(Kind::Numeric, scope)),
            7 => self.long_list(kind, &column, scope),
            8 => format!("{} {operator} {}", self.value(kind, scope, 1), self.value(kind, scope, 1)),
            9 => format!("NOT ({})", self.condition(scope, height - 1)),
            10 | 11 if scope.depth > 0 => self.subquery_test(scope),
            _ => {
                let [left, right] = [(); 2].map(|()| self.condition(scope, height - 1));
                format!("({left} {} {right})", self.pick(&["AND", "OR", "OR"]))
            }
        }
    }

    fn long_list(&mut self, kind: Kind, column: &str, scope: &Scope) -> String {
        let item = |this: &mut Self| match kind {
            Kind::Int if this.random.bool() => this.random.usize(..60).to_string(),
            _ => this.pick(&kind.literals()[1..]).to_owned(),
        };
        let mut items: Vec<String> = (0..self.pick(&[2, 17, 24])).map(|_| item(self)).collect();
        items.extend(self.one_in(6).then(|| "NULL".to_owned()));
        match self.random.u8(..5) {
            0 => format!("{column} {}IN ({})", self.pick(&["", "NOT "]), items.join(", ")),
            1 => format!("({column} = {})", items.join(&format!(" OR {column} = "))),
            2 => {
                let pairs: Vec<_> = items.iter().map(|item| format!("({item}, {})", self.random.u8(..4))).collect();
                format!(
                    "({column}, {}) {}IN ({})",
                    self.column(Kind::Int, scope),
                    self.pick(&["", "NOT "]),
                    pairs.join(", ")
                )
            }
            _ => format!("{column} {} (ARRAY[{}])", self.pick(&["= ANY", "<> ALL", "< ANY"]), items.join(", ")),
        }
    }

    /// The rest of a subquery, from FROM on, and its scope. It reads no outer query that has too many rows.
    fn subquery_body(&mut self, scope: &Scope) -> (String, Scope) {
        let is_correlated = scope.runs * 6 <= MAX_WORK && !self.one_in(5);
        let context = if is_correlated { scope.inner() } else { Scope::top(scope.depth - 1) };
        // Without hashing, each outer row is compared with each inner one.
        let from = self.from(&Scope { runs: scope.runs, ..context }, usize::from(scope.runs < 2000));
        (format!("FROM {} {}", from.sql, self.filter(&from.scope)), from.scope)
    }

    fn subquery_test(&mut self, scope: &Scope) -> String {
        let (kind, not) = (self.pick(&COMPARED_KINDS), self.pick(&["", "", "NOT "]));
        let (column, operator) = (self.column(kind, scope), self.pick(&["=", "<", ">=", "<>"]));
        if self.one_in(5) {
            return format!("{column} {operator} {}", self.scalar_subquery(kind, scope));
        }
        let (body, inner) = self.subquery_body(scope);
        let value = self.column(kind, &inner);
        match self.random.u8(..8) {
            0..3 => format!("{not}EXISTS (SELECT 1 {body})"),
            3 => format!("{column} {operator} {} (SELECT {value} {body})", self.pick(&["ANY", "ALL"])),
            4 => {
                let (left, right) = (self.column(Kind::Int, scope), self.column(Kind::Int, &inner));
                format!("({column}, {left}) {not}IN (SELECT {value}, {right} {body})")
            }
            _ => format!("{column} {not}IN (SELECT {value} {body})"),
        }
    }

    fn scalar_subquery(&mut self, kind: Kind, scope: &Scope) -> String {
        let (body, inner) = self.subquery_body(scope);
        let value = self.column_of(kind, &inner.own);
        match self.random.u8(..4) {
            0 if kind == Kind::Int => format!("(SELECT count({}) {body})", self.pick(&["*", &value])),
            1 => format!("(SELECT {} {body} ORDER BY 1 DESC NULLS LAST LIMIT 1)", kind.plain(&value)),
            _ => format!("(SELECT {} {body})", kind.plain(&format!("max({value})"))),
        }
    }

    /// A test that both servers run as a hash join, so that both of its sides can be large.
    fn hashed_subquery(&mut self, scope: &Scope) -> String {
        let (table, rows) = self.pick(self.table_list());
        if !scope.outer.is_empty() {
            return self.condition(&Scope { depth: 0, ..scope.clone() }, 1);
        }
        let (alias, outer) = (self.alias(), self.column_of(Kind::Int, &scope.own));
        let inner = Scope { own: vec![alias.clone()], runs: rows, ..Scope::top(0) };
        let (key, condition) = (self.pick(&["id", "b"]), self.condition(&inner, 1));
        let rest = format!("FROM {table} {alias} WHERE {condition}");
        match self.random.u8(..3) {
            0 => format!("{outer} IN (SELECT {key} {rest})"),
            form => {
                let residual = format!(" AND {alias}.s <> {}", self.column_of(Kind::Text, &scope.own));
                let not = if form == 1 { "" } else { "NOT " };
                format!("{not}EXISTS (SELECT {rest} AND {alias}.{key} = {outer}{})", self.pick(&["", &residual]))
            }
        }
    }
}
