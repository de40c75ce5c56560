//! Queries of the kinds that have operators or kernels of their own: windows, ordered aggregates, range joins and so on.
//!
//! Most give a checksum of each row's id and value, so that all rows of a large table are compared.

use super::{Generator, KINDS, Kind};

const ORDERS: [&str; 4] = ["", "DESC", "NULLS FIRST", "DESC NULLS LAST"];
const GROUPS: [&str; 9] = ["a", "b", "s", "c", "f", "loose", "note", "d, a", "id / 300"];

fn checksum(rows: &str) -> String {
    format!(
        "SELECT count(*), count(v), sum(('0' || substr(translate(md5(concat(k, ':', v)), 'abcdef', ''), 1, 6))::int) FROM ({rows}) x (k, v)"
    )
}

impl Generator {
    pub(super) fn analytic_query(&mut self) -> String {
        let (table, _) = self.pick(self.table_list());
        let table = if self.one_in(2) { self.table_list()[self.table_list().len() - 2].0 } else { table };
        let table = if table == "t2" && !self.one_in(4) { "t0" } else { table };
        let (kind, order) = (self.pick(&KINDS), self.pick(&ORDERS));
        let column = self.pick(kind.columns());
        match self.random.u8(..16) {
            13.. => checksum(&self.correlated_rows(table)),
            12 => {
                let (key, limit) = (self.pick(&["a", "b", "id", "a, b"]), self.pick(&["3", "20 OFFSET 2"]));
                format!(
                    "SELECT {key}, count({column}), sum(price) FROM {table} GROUP BY {key} ORDER BY {key} {order} LIMIT {limit}"
                )
            }
            0..=3 => checksum(&format!("SELECT id, {} FROM {table}", self.window_call(kind, column))),
            4 | 5 => {
                let (call, groups) = (self.ordered_aggregate(kind, column), self.pick(&GROUPS));
                let groups = self.pick(&["()", groups, groups, groups, "ROLLUP (a, s)"]);
                checksum(&format!("SELECT min(id), {call} FROM {table} GROUP BY {groups}"))
            }
            6 | 7 => checksum(&format!("SELECT id, {} FROM {table}", self.function_call())),
            8 => self.range_join(table),
            9 => {
                let (groups, rank, limit) = (
                    self.pick(&GROUPS),
                    self.pick(&["rank()", "dense_rank()"]),
                    self.pick(&["= 1", "< 3", "<= 40", "> 2"]),
                );
                let ranked =
                    format!("SELECT id, {rank} OVER (PARTITION BY {groups} ORDER BY {column} {order}) n FROM {table}");
                let first = format!(
                    "SELECT DISTINCT ON ({groups}) id, note FROM {table} ORDER BY {groups}, {column} {order}, id"
                );
                checksum(&if self.one_in(3) { first } else { format!("SELECT * FROM ({ranked}) r WHERE n {limit}") })
            }
            10 => {
                let filter = self.pick(&["", "WHERE a > 0", "WHERE b = 77", "WHERE note LIKE '%ab%'"]);
                format!(
                    "SELECT *, a + 1 FROM {table} {filter} ORDER BY {column} {order}, id LIMIT {}",
                    self.pick(&["1", "7", "3 OFFSET 2"])
                )
            }
            _ => {
                let (filter, operation) = (
                    self.pick(&["true", "a = 1", "n > 1"]),
                    self.pick(&["INTERSECT", "EXCEPT", "UNION", "INTERSECT ALL", "EXCEPT ALL"]),
                );
                let value = kind.plain(&format!("max({column})"));
                checksum(&format!(
                    "WITH w AS (SELECT a, b, count(*) n, {value} v FROM {table} GROUP BY 1, 2) \
                     SELECT b, v FROM w WHERE {filter} {operation} SELECT x.b, y.v FROM w x JOIN w y ON x.b = y.b + 1 AND x.a = y.a"
                ))
            }
        }
    }

    fn window_call(&mut self, kind: Kind, column: &str) -> String {
        let partition = if self.one_in(5) { "id / 2000" } else { self.pick(&GROUPS) };
        let (order, key_kind) = (self.pick(&ORDERS), self.pick(&KINDS));
        let (key, unit) = (self.pick(key_kind.columns()), self.pick(&["ROWS", "ROWS", "GROUPS", "RANGE"]));
        let offsets: &[&str] = match (unit, key_kind) {
            ("RANGE", Kind::Text) => &["UNBOUNDED"],
            ("RANGE", Kind::Date | Kind::Time) => &["UNBOUNDED", "interval '1 day'", "interval '300 months'"],
            _ => &["UNBOUNDED", "0", "1", "3", "50"],
        };
        let [from, to] = [(); 2].map(|()| self.pick(offsets));
        let (start, end) = match self.random.u8(..5) {
            0 => (format!("{from} PRECEDING"), "CURRENT ROW".to_owned()),
            1 => ("CURRENT ROW".to_owned(), format!("{to} FOLLOWING")),
            2 if to != "UNBOUNDED" => (format!("{from} PRECEDING"), format!("{to} PRECEDING")),
            3 if from != "UNBOUNDED" => (format!("{from} FOLLOWING"), format!("{to} FOLLOWING")),
            _ => (format!("{from} PRECEDING"), format!("{to} FOLLOWING")),
        };
        // Where a row's place among its peers would show, it has none.
        let (literal, tie) = (self.pick(kind.literals()), if unit == "ROWS" { ", id" } else { "" });
        // PostgreSQL aggregates each frame afresh once it has a gap.
        let is_narrow =
            unit == "ROWS" && !format!("{start}{end}").contains("UNBOUNDED") || ["b", "note"].contains(&partition);
        let exclusion = self.pick(&["", "", "", "EXCLUDE CURRENT ROW", "EXCLUDE GROUP", "EXCLUDE TIES"]);
        let frame = format!("{unit} BETWEEN {start} AND {end} {}", if is_narrow { exclusion } else { "" });
        let over = format!("OVER (PARTITION BY {partition} ORDER BY {key} {order}{tie} {frame})");
        if unit == "ROWS" && self.one_in(2) {
            let shifted =
                [format!("lag({column})"), format!("lead({column}, 2, {literal})"), format!("lag({column}, -1)")];
            let framed =
                [format!("first_value({column})"), format!("last_value({column})"), format!("nth_value({column}, 3)")];
            let calls = [&shifted[..], &framed, &["row_number()".into(), "ntile(7)".into()]].concat();
            return format!("{} {over}", calls[self.random.usize(..calls.len())]);
        }
        let filter = self.pick(&["", "", "FILTER (WHERE a > 1)"]);
        match (self.random.u8(..6), kind) {
            (0, _) => format!("{} {over}", self.pick(&["rank()", "dense_rank()", "percent_rank()", "cume_dist()"])),
            (1, _) => format!("count({}) {filter} {over}", self.pick(&["*", column])),
            (2..=4, Kind::Int | Kind::Numeric) => {
                format!("{}({column}) {filter} {over}", self.pick(&["sum", "avg", "var_pop"]))
            }
            (2..=4, Kind::Float) => format!("{}(f) {filter} {over} + 0", self.pick(&["sum", "avg"])),
            _ => kind.plain(&format!("{}({column}) {filter} {over}", self.pick(&["min", "max"]))),
        }
    }

    fn ordered_aggregate(&mut self, kind: Kind, column: &str) -> String {
        let (value, order, filter) =
            (kind.plain(column), self.pick(&ORDERS), self.pick(&["", "", "FILTER (WHERE a > 1)"]));
        let rounded = |call: &str| format!("round(({call} {filter})::numeric, 5)");
        match self.random.u8(..11) {
            0 => format!("string_agg({column}::text, s ORDER BY {column} {order}, id) {filter}"),
            1 => format!("array_agg({column} ORDER BY b {order}, id) {filter}"),
            2 => format!("array_agg(DISTINCT {value}) {filter}"),
            3 => format!("jsonb_agg({value} ORDER BY id DESC) {filter}"),
            4 => format!("percentile_disc(0.3) WITHIN GROUP (ORDER BY {value} {order}) {filter}"),
            5 => format!("concat(mode() WITHIN GROUP (ORDER BY {value}) {filter}, count(DISTINCT {column}))"),
            6 => rounded(&format!("percentile_cont(0.75) WITHIN GROUP (ORDER BY b {order})")),
            7 => rounded(self.pick(&[
                "stddev(f)",
                "var_pop(f)",
                "covar_samp(f, a)",
                "regr_sxx(f, b % 8)",
                "avg(f::real)",
            ])),
            8 => format!(
                "{} {filter}",
                self.pick(&["stddev(price)", "var_samp(b)", "sum(loose)", "avg(loose)", "bit_xor(b)"])
            ),
            9 => format!(
                "{} {filter}",
                self.pick(&["sum(DISTINCT a)", "avg(DISTINCT price)", "max(c)", "sum(d - at::date)"])
            ),
            _ => format!(
                "concat(sum(price) {filter}, count(DISTINCT {column}), max({value}), string_agg(DISTINCT s, ','))"
            ),
        }
    }

    fn function_call(&mut self) -> String {
        let time = self.pick(&[
            "at",
            "at::timestamp",
            "at + b * interval '97 minutes'",
            "(d + a)::timestamp",
            "coalesce(at, '-infinity')",
        ]);
        let number = self.pick(&["price", "price * b", "(b - 2500) * 0.125", "a::numeric", "loose"]);
        let document = "jsonb_build_object('s', s, 'o', jsonb_build_object('a', a, 'q', '\"' || c), 'l', ARRAY[a])";
        match self.random.u8(..9) {
            0 | 1 => {
                let fields = [
                    "year", "quarter", "month", "week", "day", "dow", "doy", "isoyear", "hour", "minute", "second",
                    "epoch",
                ];
                format!("extract({} FROM {time})", self.pick(&fields))
            }
            2 => format!("date_trunc('{}', {time})", self.pick(&["year", "month", "week", "day", "hour", "minute"])),
            3 => format!(
                "to_char({time}, '{}') || ({time})::date",
                self.pick(&["YYYY-MM", "FMDay, DD Mon", "IYYY/IW", "DD HH24", "MM-SS"])
            ),
            4 => format!("{}({number}) + 1", self.pick(&["round", "trunc", "floor", "ceil", "abs", "sign", "-"])),
            5 => {
                format!("({number}){}", self.pick(&["::numeric(12, 1)", "::numeric(20, 4)", "::int", " % 0.7", " % 3"]))
            }
            6 => format!(
                "{}({number}, {})",
                self.pick(&["round", "trunc", "greatest", "least"]),
                self.pick(&["1", "4", "-1", "a"])
            ),
            7 => format!(
                "{document} {}",
                self.pick(&["->> 's'", "-> 's'", "-> 'o' ->> 'a'", "-> 'o' ->> 'q'", "->> 'o'", "-> 'l' -> 'a'"])
            ),
            _ => self
                .pick(&[
                    "greatest(s, note)",
                    "least(f, a, b)",
                    "upper(s || 'é')",
                    "note ILIKE '%A_b%'",
                    "greatest(d, at::date)",
                ])
                .to_owned(),
        }
    }

    fn range_join(&mut self, table: &str) -> String {
        let (point, low, high) = self.pick(&[
            ("x.b", "y.a", "y.a + y.id * 9"),
            ("x.price", "y.a", "y.price + 2"),
            ("x.at", "y.d", "y.d + interval '1 month'"),
            ("x.f", "y.f - 1", "y.a"),
        ]);
        let (above, below) = (
            format!("{point} {} {low}", self.pick(&[">", ">="])),
            format!("{high} {} {point}", self.pick(&[">", ">="])),
        );
        let test = self
            .pick(&[&format!("{above} AND {below}"), &format!("{below} AND {above} AND x.s <> y.s"), &above])
            .clone();
        let (small, not) = (self.pick(&["t1", "t3", "t3"]), self.pick(&["", "NOT"]));
        checksum(&match self.random.u8(..4) {
            0 => format!("SELECT id, 0 FROM {table} x WHERE {not} EXISTS (SELECT FROM {small} y WHERE {test})"),
            1 => format!("SELECT id, 0 FROM {small} y WHERE {not} EXISTS (SELECT FROM {table} x WHERE {test})"),
            2 => format!("SELECT y.id, sum(x.id) FROM {small} y LEFT JOIN {table} x ON {test} GROUP BY 1"),
            _ => format!(
                "SELECT x.id, count(y.id) FROM {table} x {} JOIN {small} y ON {test} GROUP BY 1",
                self.pick(&["", "LEFT"])
            ),
        })
    }
}
