//! What the readers of files say to the user of `minuet import`.

use std::fs::File;
use std::io::Read;

use minuet_files::input::Audience;
use minuet_types::Result;

use crate::{interrupt, progress};

pub struct Terminal;

impl Audience for Terminal {
    fn remark(&self, text: String) {
        eprintln!("{text}");
    }

    fn option(&self, name: &str, value: &str) -> String {
        format!("--{name} {value}").trim_end().to_owned()
    }

    fn check(&self) -> Result<()> {
        interrupt::check()
    }

    fn watch(&self, task: String, file: File) -> Box<dyn Read> {
        let bar = progress::bytes(task, file.metadata().ok().map(|metadata| metadata.len()));
        Box::new(bar.wrap_read(file))
    }
}
