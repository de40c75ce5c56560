//! Correlated subqueries and lateral joins of the shapes that become joins, or get an automatic index.

use super::{Generator, KINDS};

impl Generator {
    /// Its rows are an id and a value.
    pub(super) fn correlated_rows(&mut self, table: &str) -> String {
        let kind = self.pick(&KINDS);
        let (value, order) = (kind.plain(&format!("y.{}", self.pick(kind.columns()))), self.pick(&["", "DESC"]));
        let column = format!("y.{}", self.pick(kind.columns()));
        // PostgreSQL reads the inner table for each outer row, unless it has an index.
        let (inner, few) = match self.pick(self.table_list()) {
            (inner, 100..) => (inner, "WHERE x.id % 400 < 30 AND x.id < 900"),
            (inner, _) => (inner, ""),
        };
        let key = self.pick(&[
            "y.b = x.b",
            "y.id = x.b",
            "y.b = x.id",
            "y.b = x.b AND y.s = x.s",
            "y.id = x.id + 1",
            "y.b / 2 = x.a",
        ]);
        let rest = self.pick(&[
            "",
            "",
            "AND y.a > 0",
            "AND y.id <> x.id",
            "AND y.price <= x.price",
            "AND 7 / (y.a + 1000) = 0",
        ]);
        let from = format!("FROM {inner} y WHERE {key} {rest}");
        let limit = self.pick(&["1", "1", "3", "2 OFFSET 1", "0"]);
        let first = format!("{from} ORDER BY {column} {order}, y.id LIMIT {limit}");
        let join = self.pick(&["JOIN", "LEFT JOIN"]);
        let on = self.pick(&["true", "true", "l.v IS NOT NULL", "x.a > 1"]);
        let lateral =
            |query: String| format!("SELECT x.id, l.v FROM {table} x {join} LATERAL ({query}) l (v) ON {on} {few}");
        let expression = match self.random.u8(..14) {
            0 => return lateral(format!("SELECT {value} {first}")),
            1 => return lateral(format!("SELECT concat(count(*), max({value}), x.a) {from}")),
            2 => return lateral(format!("SELECT count(*) {from} GROUP BY y.a HAVING min(y.id) > 2")),
            3 => return lateral(format!("SELECT array_agg(v) FROM (SELECT {value} v {first}) f")),
            4 => return lateral(format!("SELECT DISTINCT ON (y.a) y.id {from} ORDER BY y.a, y.id {order}")),
            5 => return lateral(format!("SELECT rank() OVER (ORDER BY {column}) {from}")),
            6 => format!(
                "(SELECT {value} {from} ORDER BY {column} {order}, y.id LIMIT 1 OFFSET {})",
                self.pick(&[0, 0, 1])
            ),
            7 => format!("(SELECT concat({value}, x.a) FROM {inner} y WHERE y.id = x.b {rest})"),
            8 => format!("(SELECT sum(id) FROM (SELECT y.id {first}) f)"),
            9 => format!("EXISTS (SELECT {from} GROUP BY y.a HAVING count(*) > 1 LIMIT 1)"),
            10 => format!("x.a IN (SELECT y.a {first}) IS TRUE"),
            11 => format!("ARRAY(SELECT {value} {from} ORDER BY y.id)"),
            12 => format!("(SELECT count(z.a) FROM {inner} y LEFT JOIN t0 z ON z.b = y.a WHERE {key} {rest})"),
            _ => format!("(SELECT count(*) FROM (SELECT y.a {from} UNION SELECT x.a) u)"),
        };
        format!("SELECT x.id, {expression} FROM {table} x {few}")
    }
}
