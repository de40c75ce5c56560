//! The tables, their rows and indexes, and writes to them.

use super::{Generator, Kind, Scope};

#[derive(Clone, Copy, PartialEq)]
pub enum Size {
    Small,
    /// With tables of several batches and subtrees too, which are read in several partitions.
    Large,
}

const TABLES: [(&str, usize); 6] =
    [("t0", 40), ("t1", 25), ("t2", 0), ("t3", 6), ("large0", 18_000), ("large1", 9_000)];
const SMALL_TABLES: usize = 4;
/// Each INSERT must fit in the least memory that a server can have.
const ROWS_PER_INSERT: usize = 3000;

/// All but `id`, which is the key.
pub(super) const COLUMNS: [(&str, &str, Kind); 10] = [
    ("a", "int", Kind::Int),
    ("b", "bigint", Kind::Int),
    ("price", "numeric(8, 2)", Kind::Numeric),
    ("loose", "numeric", Kind::Numeric),
    ("f", "float8", Kind::Float),
    ("s", "text", Kind::Text),
    ("c", "char(3)", Kind::Text),
    ("d", "date", Kind::Date),
    ("at", "timestamptz", Kind::Time),
    ("note", "text", Kind::Text),
];

impl Generator {
    /// Each with its number of rows.
    pub(super) fn table_list(&self) -> &'static [(&'static str, usize)] {
        if self.size == Size::Large { &TABLES } else { &TABLES[..SMALL_TABLES] }
    }

    /// Statements that make the tables, without any key, and fill them.
    pub fn tables(&mut self) -> Vec<String> {
        let columns = COLUMNS.map(|(name, ty, _)| format!("{name} {ty}")).join(", ");
        let mut statements = Vec::new();
        for (number, &(table, rows)) in self.table_list().iter().enumerate() {
            statements.push(format!("CREATE TABLE {table} (id int NOT NULL, {columns})"));
            if number >= SMALL_TABLES {
                let values = self.computed_row();
                statements.extend((0..rows).step_by(ROWS_PER_INSERT).map(|first| {
                    let last = rows.min(first + ROWS_PER_INSERT) - 1;
                    format!("INSERT INTO {table} SELECT n, {values} FROM generate_series({first}, {last}) n")
                }));
            } else if rows > 0 {
                let rows: Vec<String> = (0..rows).map(|id| format!("({id}, {})", self.listed_row())).collect();
                statements.push(format!("INSERT INTO {table} VALUES {}", rows.join(", ")));
            }
        }
        statements
    }

    fn listed_row(&mut self) -> String {
        COLUMNS.map(|(.., kind)| if self.one_in(6) { "NULL" } else { self.pick(kind.literals()) }).join(", ")
    }

    /// In terms of the row's number `n`. `b` and `note` have many values, and the others few.
    fn computed_row(&mut self) -> String {
        let column = |(name, _, kind): (&str, &str, Kind)| {
            let (factor, literals) = (self.random.usize(1000..9000), kind.literals());
            let scattered = format!("(n * {factor} + n / 7)");
            match name {
                "b" => format!("nullif({scattered} % 5003, 17)"),
                "note" => format!("repeat(md5(({scattered} % 8009)::text), 8)"),
                // One past the end of the array gives null.
                _ => format!("(ARRAY[{}])[1 + {scattered} % {}]", literals.join(", "), literals.len() + 1),
            }
        };
        COLUMNS.map(column).join(", ")
    }

    pub fn indexes(&self) -> Vec<String> {
        let keys = ["a, b DESC", "b NULLS FIRST", "price", "s DESC, d", "d", "f", "c", "at"];
        let each = |&(table, rows): &(&str, usize)| {
            let keys = &keys[..if rows > ROWS_PER_INSERT { 2 } else { keys.len() }];
            let others: Vec<_> = keys.iter().map(|key| format!("CREATE INDEX ON {table} ({key})")).collect();
            // A primary key rewrites its table, which a large one cannot do in little memory.
            let key = if rows > ROWS_PER_INSERT { "UNIQUE" } else { "PRIMARY KEY" };
            [format!("ALTER TABLE {table} ADD {key} (id)")].into_iter().chain(others)
        };
        self.table_list().iter().flat_map(each).collect()
    }

    /// An UPDATE of a few rows. It leaves `id` and `b` as they are, on which the sizes of joins depend.
    pub fn update(&mut self) -> String {
        let (table, rows) = self.pick(self.table_list());
        let scope = Scope { own: vec![table.to_owned()], runs: rows, ..Scope::top(0) };
        let (column, _, kind) = self.pick(&[COLUMNS[0], COLUMNS[2], COLUMNS[3], COLUMNS[5], COLUMNS[7]]);
        let (value, condition) = (self.pick(kind.literals()), self.condition(&scope, 1));
        let (step, first) = (rows / 20 + 2, self.random.usize(..2));
        format!("UPDATE {table} SET {column} = {value} WHERE id % {step} = {first} AND {condition}")
    }
}
