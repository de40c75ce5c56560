//! A driver's connection, with results as text.

use postgres::error::DbError;
use postgres::{Client, SimpleQueryMessage};

pub struct Session(pub Client);

impl Session {
    #[track_caller]
    pub fn run(&mut self, sql: &str) {
        self.rows(sql);
    }

    /// Each row, with its values joined by `|`.
    #[track_caller]
    pub fn rows(&mut self, sql: &str) -> Vec<String> {
        match self.cells(sql) {
            Ok(rows) => rows.iter().map(|row| row.join("|")).collect(),
            Err(error) => panic!("{sql}: {error:?}"),
        }
    }

    pub fn cells(&mut self, sql: &str) -> Result<Vec<Vec<String>>, postgres::Error> {
        let rows = self.0.simple_query(sql)?.into_iter().filter_map(|message| match message {
            SimpleQueryMessage::Row(row) => {
                Some((0..row.len()).map(|column| row.get(column).unwrap_or("NULL").to_owned()).collect())
            }
            _ => None,
        });
        Ok(rows.collect())
    }

    /// The SQLSTATE that the statement ends with, which is `00000` if it succeeds.
    #[track_caller]
    pub fn state(&mut self, sql: &str) -> String {
        match self.0.batch_execute(sql) {
            Ok(()) => "00000".to_owned(),
            Err(error) => from_server(error).code().code().to_owned(),
        }
    }

    #[track_caller]
    pub fn error(&mut self, sql: &str) -> DbError {
        from_server(self.0.batch_execute(sql).expect_err(sql))
    }
}

#[track_caller]
pub fn from_server(error: postgres::Error) -> DbError {
    error.as_db_error().unwrap_or_else(|| panic!("not the server's error: {error:?}")).clone()
}
