//! FROM clauses: tables, subqueries and joins.

use super::tables::COLUMNS;
use super::{Generator, Kind, MAX_WORK, Scope};

/// A table, or a subquery in parentheses.
struct Relation {
    sql: String,
    /// It has at most this many.
    rows: usize,
    /// Whether no two rows have one `id`.
    is_keyed: bool,
}

/// A FROM clause, and the scope of the expressions over it.
pub(super) struct From {
    pub sql: String,
    pub scope: Scope,
    pub rows: usize,
}

impl Generator {
    /// `context` has no relations of its own yet.
    pub(super) fn from(&mut self, context: &Scope, most_joins: usize) -> From {
        let (first, alias) = (self.relation(context), self.alias());
        let scope = Scope { own: vec![alias.clone()], runs: context.runs * first.rows.max(1), ..context.clone() };
        let mut from = From { sql: format!("{} {alias}", first.sql), scope, rows: first.rows.max(1) };
        for _ in 0..self.random.usize(..=most_joins) {
            self.join(&mut from, context);
        }
        from
    }

    fn join(&mut self, from: &mut From, context: &Scope) {
        let is_lateral = context.depth > 0 && from.scope.runs * 6 <= MAX_WORK && self.one_in(3);
        let right = if is_lateral { self.derived(&from.scope.inner()) } else { self.relation(context) };
        let alias = self.alias();
        let (left, pairs) = (from.scope.own.clone(), from.rows * right.rows.max(1));
        let can_pair_all = context.runs * pairs <= MAX_WORK / 4;
        let kinds = ["JOIN", "JOIN", "LEFT JOIN", "LEFT JOIN", "RIGHT JOIN", "FULL JOIN"];
        let kind = self.pick(&kinds[..if is_lateral { 4 } else { 6 }]);
        let near = self.column_of(Kind::Int, &left);
        let (tie, matches) = match self.random.u8(..6) {
            0 | 1 if is_lateral => ("true".to_owned(), pairs),
            // PostgreSQL has no full join without an equality.
            0 if can_pair_all && kind != "FULL JOIN" => {
                (format!("{near} {} {}", self.pick(&["<", ">=", "<>"]), self.column_of(Kind::Int, &[&alias])), pairs)
            }
            1 if right.is_keyed && context.runs * pairs <= 5 * MAX_WORK && kind != "FULL JOIN" => {
                (format!("{alias}.id > {near} AND {alias}.id <= {near} + 2"), 2 * from.rows)
            }
            _ if can_pair_all => (self.equality(&left, std::slice::from_ref(&alias)), pairs),
            _ if right.is_keyed => (format!("{near} = {alias}.id"), from.rows),
            _ => return,
        };
        from.rows = matches + if kind.starts_with(['R', 'F']) { right.rows } else { 0 };
        from.scope.own.push(alias.clone());
        from.scope.runs = context.runs * from.rows;
        let on =
            Scope { runs: context.runs * pairs, depth: u8::from(can_pair_all && self.one_in(4)), ..from.scope.clone() };
        let more = if self.one_in(4) { format!(" AND {}", self.condition(&on, on.depth)) } else { String::new() };
        let lateral = if is_lateral { "LATERAL " } else { "" };
        from.sql += &format!(" {kind} {lateral}{} {alias} ON {tie}{more}", right.sql);
    }

    fn relation(&mut self, context: &Scope) -> Relation {
        if context.depth > 0 && self.one_in(3) {
            return self.derived(&Scope { depth: context.depth - 1, ..context.clone() });
        }
        let tables = self.table_list().iter().filter(|(_, rows)| *rows <= 6 || rows * context.runs <= MAX_WORK);
        // The empty table seldom, and the large ones often.
        let weight = |rows: usize| {
            if rows == 0 {
                1
            } else if rows < 1000 {
                8
            } else {
                16
            }
        };
        let tables: Vec<_> = tables.flat_map(|table| std::iter::repeat_n(*table, weight(table.1))).collect();
        let (name, rows) = self.pick(&tables);
        Relation { sql: name.to_owned(), rows, is_keyed: true }
    }

    /// A subquery that has a table's columns.
    fn derived(&mut self, context: &Scope) -> Relation {
        let (sql, rows, is_keyed) = match self.random.u8(..10) {
            0 | 1 => {
                let from = self.from(context, 1);
                let (list, id) = (self.computed_columns(&from.scope), &from.scope.own[0]);
                (format!("SELECT {id}.id, {list} FROM {} {}", from.sql, self.filter(&from.scope)), from.rows, false)
            }
            2 => self.grouped(context),
            3 => {
                let [left, right] = [(); 2].map(|()| self.relation(context));
                let operation = self.pick(&["UNION ALL", "UNION ALL", "UNION", "EXCEPT"]);
                // Which of 2.0 and 2.00 stands for both is up to the server.
                let list = "id, a, b, price, loose::numeric(30, 12) AS loose, f + 0 AS f, s, c, d, at, note";
                let sql = format!("SELECT {list} FROM {} l {operation} SELECT {list} FROM {} r", left.sql, right.sql);
                (sql, left.rows + right.rows, false)
            }
            _ => self.rearranged(context),
        };
        Relation { sql: format!("({sql})"), rows, is_keyed }
    }

    /// A subquery over one relation, which keeps its key.
    fn rearranged(&mut self, context: &Scope) -> (String, usize, bool) {
        let (input, alias) = (self.relation(context), self.alias());
        let scope = Scope { own: vec![alias.clone()], runs: context.runs * input.rows.max(1), ..context.clone() };
        let rest = format!("FROM {} {alias} {}", input.sql, self.filter(&scope));
        let (sql, rows) = match self.random.u8(..7) {
            0 | 1 if input.is_keyed => {
                let (order, count) = (self.pick(&["id DESC", "a, id", "note, id"]), self.pick(&[1, 3, 9]));
                (format!("SELECT * {rest} ORDER BY {order} LIMIT {count}"), count)
            }
            2 if input.is_keyed => (format!("SELECT DISTINCT ON (a) * {rest} ORDER BY a, id DESC"), input.rows),
            3 if input.is_keyed => {
                let call = self.pick(&["row_number()", "rank()", "lag(b)", "sum(a)", "count(s)"]);
                let window =
                    self.pick(&["PARTITION BY s ORDER BY id", "ORDER BY id ROWS 2 PRECEDING", "ORDER BY a, id"]);
                let list = format!("id, a, {call} OVER ({window}) AS b, price, loose, f, s, c, d, at, note");
                (format!("SELECT {list} {rest}"), input.rows)
            }
            4 | 5 => (format!("SELECT id, {} {rest}", self.computed_columns(&scope)), input.rows),
            _ => (format!("SELECT * {rest}"), input.rows),
        };
        (sql, rows, input.is_keyed)
    }

    fn grouped(&mut self, context: &Scope) -> (String, usize, bool) {
        let from = self.from(context, 1);
        let key = self.one_in(2).then(|| self.column_of(Kind::Int, &from.scope.own));
        let list = COLUMNS.map(|(name, _, kind)| {
            let value = format!("{}.{name}", from.scope.own[self.random.usize(..from.scope.own.len())]);
            match name {
                "a" => format!("count({value}) AS a"),
                _ if kind == Kind::Text => format!("max({value}) AS {name}"),
                _ => format!("{} AS {name}", kind.plain(&format!("min({value})"))),
            }
        });
        let (list, rest) = (list.join(", "), format!("FROM {} {}", from.sql, self.filter(&from.scope)));
        match key {
            Some(key) => (format!("SELECT coalesce({key}, -2) AS id, {list} {rest} GROUP BY 1"), from.rows, true),
            None => (format!("SELECT 1 AS id, {list} {rest}"), 1, true),
        }
    }

    /// Constants among them, which an outer join above makes nullable.
    fn computed_columns(&mut self, scope: &Scope) -> String {
        let column = |(name, _, kind): (&str, &str, Kind)| match self.random.u8(..6) {
            0 => format!("{} AS {name}", self.pick(kind.literals())),
            1 if name != "note" => format!("{} AS {name}", self.value(kind, scope, 1)),
            _ => format!("{}.{name}", scope.own[self.random.usize(..scope.own.len())]),
        };
        COLUMNS.map(column).join(", ")
    }
}
