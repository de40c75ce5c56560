//! Seeded tables and queries that mix what the optimiser and the two executors treat differently.

use fastrand::Rng;

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Int,
    Numeric,
    Float,
    Text,
    Date,
}

const KINDS: [Kind; 5] = [Kind::Int, Kind::Numeric, Kind::Float, Kind::Text, Kind::Date];
const TABLES: [(&str, usize); 3] = [("t0", 40), ("t1", 25), ("t2", 0)];

impl Kind {
    fn columns(self) -> &'static [&'static str] {
        match self {
            Kind::Int => &["id", "a", "b"],
            Kind::Numeric => &["price", "loose"],
            Kind::Float => &["f"],
            Kind::Text => &["s", "c"],
            Kind::Date => &["d"],
        }
    }

    fn literals(self) -> &'static [&'static str] {
        match self {
            Kind::Int => &["0", "1", "2", "3", "5", "(-1)", "7"],
            Kind::Numeric => &["0.5", "1.25", "2.0", "2.00", "(-3.125)", "10.0", "0.0"],
            Kind::Float => &["0.5::float8", "2::float8", "'-1.25'::float8", "0::float8"],
            Kind::Text => &["'a'::text", "'ab'::text", "'b'::text", "''::text", "'é'::text", "'a '::text"],
            Kind::Date => &["date '1999-12-31'", "date '2000-01-01'", "date '2024-02-29'", "date '1970-06-15'"],
        }
    }
}

pub struct Generator {
    random: Rng,
    aliases: usize,
}

impl Generator {
    pub fn new(seed: u64) -> Generator {
        Generator { random: Rng::with_seed(seed), aliases: 0 }
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.random.usize(..choices.len())]
    }

    /// The tables without any key, and their rows.
    pub fn tables(&mut self) -> String {
        let mut sql = String::new();
        for (table, rows) in TABLES {
            sql += &format!(
                "CREATE TABLE {table} (id int NOT NULL, a int, b bigint, price numeric(8, 2), loose numeric, f float8, s text, c char(3), d date);"
            );
            for id in 0..rows {
                let kinds = [
                    Kind::Int,
                    Kind::Int,
                    Kind::Numeric,
                    Kind::Numeric,
                    Kind::Float,
                    Kind::Text,
                    Kind::Text,
                    Kind::Date,
                ];
                let values =
                    kinds.map(|kind| if self.random.u8(..6) == 0 { "NULL" } else { self.pick(kind.literals()) });
                sql += &format!("INSERT INTO {table} VALUES ({id}, {});", values.join(", "));
            }
        }
        sql
    }

    pub fn indexes() -> String {
        let each = |(table, _)| {
            let others = ["a, b DESC", "b NULLS FIRST", "price", "s DESC, d", "d", "f", "c"]
                .map(|key| format!("CREATE INDEX ON {table} ({key});"));
            format!("ALTER TABLE {table} ADD PRIMARY KEY (id); {}", others.concat())
        };
        TABLES.map(each).concat()
    }

    /// Its rows come in one order, and equal values are spelled alike, so two right answers are the same text.
    pub fn query(&mut self) -> String {
        let (from, scope) = self.from(&[], 2);
        let condition = self.condition(&scope, 2);
        let kinds = [self.pick(&KINDS), self.pick(&KINDS)];
        let [first, second] = kinds.map(|kind| self.shown(kind, &scope));
        match self.random.u8(..7) {
            0 | 1 => {
                let (totals, having) = (
                    [self.aggregate(&scope), self.aggregate(&scope)].join(", "),
                    self.pick(&["", "HAVING count(*) > 1"]),
                );
                format!("SELECT {first}, {totals} FROM {from} WHERE {condition} GROUP BY 1 {having} ORDER BY 1")
            }
            2 => format!("SELECT {}, {} FROM {from} WHERE {condition}", self.aggregate(&scope), self.aggregate(&scope)),
            3 => format!(
                "SELECT DISTINCT {first}, {second} FROM {from} WHERE {condition} ORDER BY 1 DESC, 2 NULLS FIRST"
            ),
            4 => {
                let (other, inner) = self.from(&[], 1);
                let (operation, value) =
                    (self.pick(&["UNION", "UNION ALL", "EXCEPT", "INTERSECT ALL"]), self.shown(kinds[0], &inner));
                format!(
                    "SELECT {first} FROM {from} WHERE {condition} {operation} SELECT {value} FROM {other} ORDER BY 1"
                )
            }
            5 => {
                let (key, order) =
                    (self.column(kinds[0], &scope), self.pick(&["", "DESC", "NULLS FIRST", "DESC NULLS LAST"]));
                format!(
                    "SELECT {} FROM {from} WHERE {condition} ORDER BY {key} {order} LIMIT 5 OFFSET 1",
                    plain(kinds[0], key.clone())
                )
            }
            _ => format!("SELECT {first}, {second} FROM {from} WHERE {condition} ORDER BY 1, 2"),
        }
    }

    fn from(&mut self, outer: &[String], joins: usize) -> (String, Vec<String>) {
        let (mut sql, mut scope) = (String::new(), Vec::new());
        for joined in 0..=self.random.usize(..=joins) {
            self.aliases += 1;
            let (alias, table) =
                (format!("r{}", self.aliases), self.pick(&["t0", "t0", "t0", "t1", "t1", "t1", "t1", "t2"]));
            let table = match self.random.u8(..8) {
                0 => format!("(SELECT * FROM {table} x WHERE {})", self.condition(&["x".to_owned()], 0)),
                1 => format!("(SELECT * FROM {table} ORDER BY id DESC LIMIT 9)"),
                _ => table.to_owned(),
            };
            let equality = (joined > 0).then(|| self.equality(&scope, std::slice::from_ref(&alias)));
            scope.push(alias.clone());
            sql += &match equality {
                None => format!("{table} {alias}"),
                Some(equality) => {
                    let kind = self.pick(&["JOIN", "JOIN", "JOIN", "LEFT JOIN", "RIGHT JOIN", "FULL JOIN"]);
                    let more = if self.random.u8(..3) == 0 {
                        format!(" AND {}", self.condition(&scope, 0))
                    } else {
                        String::new()
                    };
                    format!(" {kind} {table} {alias} ON {equality}{more}")
                }
            };
        }
        scope.extend_from_slice(outer);
        (sql, scope)
    }

    fn equality(&mut self, left: &[String], right: &[String]) -> String {
        let kind = self.pick(&[Kind::Int, Kind::Int, Kind::Int, Kind::Numeric, Kind::Text, Kind::Date, Kind::Float]);
        format!("{} = {}", self.column(kind, left), self.column(kind, right))
    }

    fn column(&mut self, kind: Kind, scope: &[String]) -> String {
        format!("{}.{}", scope[self.random.usize(..scope.len())], self.pick(kind.columns()))
    }

    fn shown(&mut self, kind: Kind, scope: &[String]) -> String {
        plain(kind, self.value(kind, scope, 2))
    }

    fn value(&mut self, kind: Kind, scope: &[String], depth: u8) -> String {
        if depth == 0 || self.random.u8(..3) == 0 {
            return self.column(kind, scope);
        }
        let [left, mut right] = [(); 2].map(|()| self.value(kind, scope, depth - 1));
        if self.random.bool() {
            right = self.pick(kind.literals()).to_owned();
        }
        match (kind, self.random.u8(..6)) {
            (_, 0) => format!("CASE WHEN {} THEN {left} ELSE {right} END", self.condition(scope, 0)),
            (_, 1) => format!("coalesce({left}, {right})"),
            (Kind::Int, 2) => format!("CASE WHEN {right} <> 0 THEN {left} / {right} END"),
            (Kind::Numeric, 2) => format!("({left} * {})", self.value(Kind::Int, scope, 0)),
            (Kind::Numeric, 3) => format!("extract(year FROM {})", self.value(Kind::Date, scope, depth - 1)),
            (Kind::Float, 2) => format!("{}::float8", self.column(Kind::Int, scope)),
            (Kind::Text, _) => format!("({left} || {right})"),
            (Kind::Date, _) => format!("({left} + {})", self.pick(Kind::Int.literals())),
            _ => format!("({left} {} {right})", self.pick(&["+", "-", "*"])),
        }
    }

    fn aggregate(&mut self, scope: &[String]) -> String {
        let (any, number) = (self.pick(&KINDS), self.pick(&KINDS[..2]));
        let filter = if self.random.u8(..5) == 0 {
            format!(" FILTER (WHERE {})", self.condition(scope, 0))
        } else {
            String::new()
        };
        match self.random.u8(..7) {
            0 => format!("count(*){filter}"),
            1 => format!("count({}{}){filter}", self.pick(&["", "DISTINCT "]), self.value(any, scope, 1)),
            2 | 3 => plain(any, format!("{}({}){filter}", self.pick(&["min", "max"]), self.value(any, scope, 1))),
            4 => format!("sum(DISTINCT {}){filter}", self.value(Kind::Int, scope, 1)),
            _ => format!("{}({}){filter}", self.pick(&["sum", "avg"]), self.value(number, scope, 2)),
        }
    }

    fn condition(&mut self, scope: &[String], depth: u8) -> String {
        let kind = self.pick(&[Kind::Int, Kind::Int, Kind::Int, Kind::Numeric, Kind::Float, Kind::Text, Kind::Date]);
        let (column, operator, not) =
            (self.column(kind, scope), self.pick(&["=", "=", "<", "<=", ">", ">=", "<>"]), self.pick(&["", "NOT "]));
        let [literal, other] = [(); 2].map(|()| self.pick(kind.literals()));
        match self.random.u8(..if depth == 0 { 7 } else { 15 }) {
            0 | 1 => format!("{column} {operator} {literal}"),
            2 => format!("{column} IS {not}NULL"),
            3 => format!("{column} {not}IN ({literal}, {other}{})", self.pick(&["", "", ", NULL"])),
            4 => format!("{column} {not}BETWEEN {literal} AND {other}"),
            5 => format!("{} {not}LIKE {}", self.column(Kind::Text, scope), self.pick(&["'a%'", "'%b%'", "'_'"])),
            6 => format!("{} {operator} {}", self.column(Kind::Int, scope), self.column(Kind::Numeric, scope)),
            7 => format!("{} {operator} {}", self.value(kind, scope, 1), self.value(kind, scope, 1)),
            8..=10 => format!(
                "({} {} {})",
                self.condition(scope, depth - 1),
                self.pick(&["AND", "AND", "OR"]),
                self.condition(scope, depth - 1)
            ),
            11 => format!("NOT ({})", self.condition(scope, depth - 1)),
            form => {
                let (from, inner) = self.from(&[], 1);
                let tie = if self.random.u8(..4) == 0 { "true".to_owned() } else { self.equality(&inner, scope) };
                let rest = format!(
                    "FROM {from} WHERE {tie} AND {}",
                    self.condition(&[&inner[..], &scope[..1]].concat(), depth - 1)
                );
                let value = self.column(kind, &inner);
                match form {
                    12 => format!("{not}EXISTS (SELECT 1 {rest})"),
                    13 => format!("{column} {not}IN (SELECT {value} {rest})"),
                    _ if kind == Kind::Int => {
                        format!("{column} {operator} (SELECT {}({value}) {rest})", self.pick(&["count", "sum", "avg"]))
                    }
                    _ => format!("{column} {operator} (SELECT max({value}) {rest})"),
                }
            }
        }
    }
}

/// One spelling for values that are equal, such as 2.0 and 2.00.
fn plain(kind: Kind, value: String) -> String {
    match kind {
        Kind::Numeric => format!("({value})::numeric(30, 12)"),
        Kind::Float => format!("({value} + 0)"),
        Kind::Text => format!("({value})::text"),
        Kind::Int | Kind::Date => value,
    }
}
