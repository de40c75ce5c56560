//! Reads several runs as one. Forward, a key's writes come newest first.

use super::run::{Cursor, Run, Version};
use crate::error::Result;
use crate::range::{Direction, Span};

pub(super) struct Merge<'a> {
    /// Those that have more to give, the next one last.
    cursors: Vec<Cursor<'a>>,
    span: Span<'a>,
    direction: Direction,
}

impl<'a> Merge<'a> {
    pub fn new(runs: &'a [Run], span: Span<'a>, direction: Direction) -> Result<Merge<'a>> {
        let mut merge = Merge { cursors: Vec::new(), span, direction };
        for run in runs {
            merge.cursors.push(match (direction, span.end) {
                (Direction::Forward, _) => run.seek(span.start, direction)?,
                (Direction::Backward, Some(end)) => run.seek(end, direction)?,
                (Direction::Backward, None) => run.seek_end()?,
            });
            merge.place_last();
        }
        Ok(merge)
    }

    pub fn peek(&self) -> Option<Version<'_>> {
        self.cursors.last()?.peek()
    }

    pub fn advance(&mut self) -> Result<()> {
        self.cursors.last_mut().map_or(Ok(()), Cursor::advance).map(|()| self.place_last())
    }

    /// Moves the last cursor to where it belongs, or drops it if it has ended.
    fn place_last(&mut self) {
        let Some(own) = self.peek().filter(|version| self.span.contains(version.key)) else {
            return drop(self.cursors.pop());
        };
        let comes_later = |other: &Cursor<'_>| {
            let order = other.peek().map(|other| other.key.cmp(own.key).then(own.place.cmp(&other.place)));
            order.is_some_and(|order| order.is_gt() == (self.direction == Direction::Forward))
        };
        let others = &self.cursors[..self.cursors.len() - 1];
        // In a load, one run goes on for long.
        if !others.last().is_none_or(comes_later) {
            let at = others.partition_point(comes_later);
            self.cursors[at..].rotate_right(1);
        }
    }
}
