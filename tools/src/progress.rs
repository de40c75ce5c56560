//! Progress bars. They show on a terminal only.

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

/// Counts bytes, towards a total if one is known.
pub fn bytes(task: impl Into<String>, total: Option<u64>) -> ProgressBar {
    match total {
        Some(_) => bar(task, total, "{msg} {wide_bar} {bytes}/{total_bytes} {eta}"),
        None => bar(task, total, "{msg} {spinner} {bytes} {bytes_per_sec}"),
    }
}

pub fn rows(task: impl Into<String>, total: u64) -> ProgressBar {
    bar(task, Some(total), "{msg} {wide_bar} {human_pos}/{human_len} rows {eta}")
}

fn bar(task: impl Into<String>, total: Option<u64>, template: &str) -> ProgressBar {
    let style = ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar());
    let bar = total.map_or_else(ProgressBar::no_length, ProgressBar::new);
    bar.with_style(style).with_message(task.into()).with_finish(ProgressFinish::AndClear)
}
