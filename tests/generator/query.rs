//! Whole queries.

use super::{Generator, KINDS, Kind, Scope};

/// Subqueries nest up to this deep.
const MAX_DEPTH: u8 = 3;
/// Of a longer result, only a part is compared.
const MAX_WHOLE_RESULT: usize = 2000;

impl Generator {
    pub fn query(&mut self) -> String {
        if self.one_in(4) {
            return self.analytic_query();
        }
        self.aliases = 0;
        let context = Scope::top(self.random.u8(..=MAX_DEPTH));
        let from = self.from(&context, 2);
        let (scope, rest) = (&from.scope, format!("FROM {} {}", from.sql, self.filter(&from.scope)));
        let kinds = [self.pick(&KINDS), self.pick(&KINDS)];
        let [first, second] = kinds.map(|kind| kind.plain(&self.value(kind, scope, 2)));
        let totals = [self.aggregate(scope), self.aggregate(scope)].join(", ");
        let part = match from.rows {
            ..MAX_WHOLE_RESULT => String::new(),
            rows => format!("LIMIT 40 OFFSET {}", self.pick(&[0, 0, 0, 5, rows / 3])),
        };
        match self.random.u8(..11) {
            0 | 1 => {
                let having = self.pick(&["", "HAVING count(*) > 1"]);
                format!("SELECT {first}, {totals} {rest} GROUP BY 1 {having} ORDER BY 1 {part}")
            }
            2 => format!("SELECT {totals} {rest}"),
            3 => format!("SELECT DISTINCT {first}, {second} {rest} ORDER BY 1 DESC, 2 NULLS FIRST {part}"),
            4 => {
                let other = self.from(&context, 1);
                let value = kinds[0].plain(&self.value(kinds[0], &other.scope, 1));
                let operation = self.pick(&["UNION", "UNION ALL", "EXCEPT", "INTERSECT", "INTERSECT ALL"]);
                format!("SELECT {first} {rest} {operation} SELECT {value} FROM {} ORDER BY 1 LIMIT 500", other.sql)
            }
            5 => {
                let key = self.column_of(kinds[0], &scope.own);
                let order = self.pick(&["", "DESC", "NULLS FIRST", "DESC NULLS LAST"]);
                format!("SELECT {} {rest} ORDER BY {key} {order} LIMIT 5 OFFSET 1", kinds[0].plain(&key))
            }
            6 => {
                let (one, other) = (self.column_of(Kind::Int, &scope.own), self.column_of(Kind::Date, &scope.own));
                let sets = self.pick(&["ROLLUP (1, 2)", "CUBE (1, 2)", "GROUPING SETS (1, 2)", "1, ROLLUP (2)"]);
                format!(
                    "SELECT {one}, {other}, grouping({one}, {other}), {totals} {rest} GROUP BY {sets} ORDER BY 3, 1, 2 {part}"
                )
            }
            // The wide column, so that the sort or the grouping is large. The sum covers every row's place in the order.
            7 => {
                let note = format!("{}.note::text", scope.own[scope.own.len() - 1]);
                let rows = if self.random.bool() {
                    format!("SELECT {note}, {first} {rest} ORDER BY 1, 2")
                } else {
                    format!("SELECT {note} || '.', count(*) {rest} GROUP BY 1 ORDER BY 1 DESC")
                };
                format!(
                    "SELECT count(*), sum(n % 1009 * ascii(md5(concat(k, v)))) \
                     FROM (SELECT *, row_number() OVER () AS n FROM ({rows}) sorted (k, v)) numbered"
                )
            }
            8 => {
                let key = self.column_of(Kind::Int, &scope.own);
                format!(
                    "WITH w (k, v) AS {} (SELECT {key}, {first} {rest}) \
                     SELECT k, v FROM w WHERE k >= (SELECT avg(k) FROM w) ORDER BY 1, 2 {part}",
                    self.pick(&["", "MATERIALIZED"])
                )
            }
            _ => format!("SELECT {first}, {second} {rest} ORDER BY 1, 2 {part}"),
        }
    }
}
