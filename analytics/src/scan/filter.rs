//! A scan's conditions, compiled for the formats that its columns turn out to have.
//!
//! A scan that starts before its table has been read promises formats that hold any value, and those are slow for
//! numerics. Its conditions still run on the cache's own arrays, and only the rows that pass are converted.

use std::sync::Arc;

use datafusion::arrow::datatypes::SchemaRef;
use minuet_planner::{ColumnId, Expr};
use minuet_storage::MemoryPool;
use minuet_types::{Env, Result};
use parking_lot::Mutex;

use crate::expr::{Columns, Compiler, Physical, VectorExpr};
use crate::format::{ColumnFormat, schema_of};
use crate::runtime_filter::RuntimeFilter;
use crate::site::{Site, WorkerScope};
use crate::zone_map::ZoneMap;

/// A set of keys this thin is tested before the scan's own conditions.
const SPARSE: f64 = 0.1;

pub struct ScanFilter {
    /// Set if it can be compiled again.
    recipe: Option<Recipe>,
    compiled: Mutex<Arc<Compiled>>,
    /// A subtree is skipped unless each of these columns has values in the range.
    pub(super) wanted_ranges: Vec<(usize, ZoneMap)>,
}

pub(super) struct Compiled {
    pub formats: Vec<ColumnFormat>,
    pub schema: SchemaRef,
    pub condition: Option<Physical>,
}

/// Sets of keys, each with the index of its column.
type KeySets = Vec<(usize, Arc<RuntimeFilter>)>;

struct Recipe {
    conditions: Vec<Expr>,
    sets: KeySets,
    ids: Vec<ColumnId>,
    env: Env,
    slots: usize,
    memory: MemoryPool,
}

fn compile(compiler: &mut Compiler, conditions: &[Expr], sets: &KeySets) -> Result<Compiled> {
    let (mut conditions, formats) =
        (compiler.all(conditions)?, Vec::from_iter(compiler.columns.iter().map(|(_, format)| *format)));
    for (index, set) in sets {
        let place = if set.density < SPARSE { 0 } else { conditions.len() };
        conditions.insert(place, set.clone().condition_on(&VectorExpr::column(*index, formats[*index])));
    }
    Ok(Compiled { schema: schema_of(&formats), formats, condition: VectorExpr::all_of(conditions) })
}

impl ScanFilter {
    /// `columns` have the formats that the scan promises. With `may_narrow`, the cache's may be narrower.
    pub fn new(
        site: Site,
        columns: &Columns,
        conditions: &[Expr],
        runtime_filters: &[(ColumnId, Arc<RuntimeFilter>)],
        may_narrow: bool,
    ) -> Result<ScanFilter> {
        let ids: Vec<ColumnId> = columns.iter().map(|(column, _)| *column).collect();
        let index_of = |wanted: &ColumnId| ids.iter().position(|column| column == wanted);
        let mut sets: KeySets =
            runtime_filters.iter().filter_map(|(column, set)| Some((index_of(column)?, set.clone()))).collect();
        sets.sort_by(|(_, left), (_, right)| right.density.total_cmp(&left.density));
        let needs_no_session = |each: &Expr| each.is_pure() && each.columns().iter().all(|column| ids.contains(column));
        let adapts = may_narrow && !conditions.is_empty() && conditions.iter().all(needs_no_session);
        let no_values: Vec<_> =
            columns.iter().map(|(column, format)| (*column, ColumnFormat::all_null(format.ty))).collect();
        let mut compiler = Compiler::new(site, if adapts { &no_values } else { columns });
        let ranges = conditions.iter().filter_map(|condition| compiler.range_allowed_by(condition).transpose());
        let wanted_ranges =
            ranges.chain(sets.iter().map(|(index, set)| Ok((*index, set.zone_map)))).collect::<Result<_>>()?;
        let (compiled, site) = (Mutex::new(Arc::new(compile(&mut compiler, conditions, &sets)?)), compiler.site);
        let recipe = adapts.then(|| Recipe {
            conditions: conditions.to_vec(),
            sets,
            ids,
            env: site.env().clone(),
            slots: site.slots(),
            memory: site.memory().clone(),
        });
        Ok(ScanFilter { recipe, compiled, wanted_ranges })
    }

    /// For formats that show arrays which have these.
    pub(super) fn compiled_for(&self, found: impl Iterator<Item = ColumnFormat>) -> Result<Arc<Compiled>> {
        let mut compiled = self.compiled.lock();
        if let Some(Recipe { conditions, sets, ids, env, slots, memory }) = &self.recipe {
            let wider: Vec<_> =
                compiled.formats.iter().zip(found).map(|(own, found)| own.merge(found.with_room())).collect();
            let differs =
                |(own, wider): (&ColumnFormat, &ColumnFormat)| own != wider || own.is_all_null() != wider.is_all_null();
            if compiled.formats.iter().zip(&wider).any(differs) {
                let (scope, columns) =
                    (WorkerScope { env, slots: *slots, memory }, Vec::from_iter(ids.iter().copied().zip(wider)));
                *compiled = Arc::new(compile(&mut Compiler::new(Site::Worker(&scope), &columns), conditions, sets)?);
            }
        }
        Ok(compiled.clone())
    }
}
