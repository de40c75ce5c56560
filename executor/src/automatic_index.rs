//! An index that lasts for one statement, over rows that a correlated plan would otherwise read again and again.

use std::rc::Rc;

use minuet_planner::{Expr, Plan};
use minuet_types::{Result, Value};

use crate::bulk::Bulk;
use crate::key_map::KeyMap;
use crate::spilled_index::{IndexBuilder, SpilledIndex};
use crate::{Executor, Flow, MORE, Row, RowReservation, Sink, proceed};

/// Building the index costs about as much as so many runs without it.
const PLAIN_RUNS: usize = 2;

pub(crate) enum IndexState<'a> {
    /// How often the node has run.
    Unbuilt(usize),
    Built(Rc<AutomaticIndex<'a>>),
}

pub(crate) struct AutomaticIndex<'a> {
    held: Bulk<KeyMap<Vec<Row>>>,
    _reservation: RowReservation<'a>,
    /// The rows that came after memory ran short.
    later: Option<SpilledIndex>,
}

impl<'a> Executor<'a> {
    /// Each key is an expression of the input, and the value that it must have.
    pub(crate) fn search(
        &mut self,
        id: usize,
        keys: &[(Expr, Expr)],
        input: &Plan,
        sink: Sink<'_, 'a>,
    ) -> Result<Flow> {
        let index = match self.automatic_indexes.entry(id).or_insert(IndexState::Unbuilt(0)) {
            IndexState::Built(index) => index.clone(),
            IndexState::Unbuilt(runs) if *runs < PLAIN_RUNS => {
                *runs += 1;
                return self.run(input, &mut |this| if this.has_keys(keys)? { sink(this) } else { MORE });
            }
            IndexState::Unbuilt(_) => {
                let index = Rc::new(self.build_index(keys, input)?);
                self.automatic_indexes.insert(id, IndexState::Built(index.clone()));
                index
            }
        };
        // With no row to compare it with, a value that cannot be computed is no error.
        if index.held.is_empty() {
            return MORE;
        }
        let key = self.eval_all(keys.iter().map(|(_, value)| value))?;
        proceed!(self.emit_rows(&input.output, index.held.get(&key).map_or(&[], Vec::as_slice), sink));
        for row in index.later.iter().flat_map(|later| later.find(&key)) {
            proceed!(self.emit(&input.output, &row?, sink));
        }
        MORE
    }

    fn has_keys(&mut self, keys: &[(Expr, Expr)]) -> Result<bool> {
        for (key, value) in keys {
            let found = key.eval(self)?;
            if found.is_null() || !key.ty.equals(&found, &value.eval(self)?) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn build_index(&mut self, keys: &[(Expr, Expr)], input: &Plan) -> Result<AutomaticIndex<'a>> {
        let types = || keys.iter().map(|(key, _)| key.ty);
        let (mut held, mut reservation) = (Bulk(KeyMap::new(types())), self.row_reservation());
        let mut later = None::<IndexBuilder>;
        self.for_each(input, |this| {
            let key = this.eval_all(keys.iter().map(|(key, _)| key))?;
            if key.iter().any(Value::is_null) {
                return Ok(());
            } else if let Some(later) = &mut later {
                return later.push(this.save_after(key, &input.output));
            }
            let row = reservation.counted(this.save(&input.output))?;
            match held.get_mut(&key) {
                Some(rows) => Vec::push(rows, row),
                None => _ = held.insert(reservation.counted(key)?, vec![row]),
            }
            later = reservation.should_spill().then(|| IndexBuilder::new(this, types().collect()));
            Ok(())
        })?;
        let later = later.map(|later| later.finish(self)).transpose()?;
        Ok(AutomaticIndex { held, _reservation: reservation, later })
    }
}
