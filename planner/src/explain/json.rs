//! EXPLAIN (FORMAT JSON).

use minuet_storage::Direction;
use minuet_types::{Error, Result};
use serde::ser::{Serialize, SerializeMap, Serializer};

use super::{Explanation, milliseconds, subqueries};
use crate::{Action, JoinMethod, Node, Plan, SetOperation};

pub(super) fn write(explanation: &Explanation) -> Result<String> {
    serde_json::to_string_pretty(&[Whole(explanation)]).map_err(Error::internal)
}

struct Whole<'a>(&'a Explanation<'a>);

#[derive(Clone, Copy)]
struct Part<'a> {
    whole: &'a Explanation<'a>,
    plan: &'a Plan,
    /// None for the topmost.
    relationship: Option<&'static str>,
}

impl Serialize for Whole<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> std::result::Result<S::Ok, S::Error> {
        let (whole, mut map) = (self.0, serializer.serialize_map(None)?);
        map.serialize_entry("Plan", &Part { whole, plan: &whole.query.plan, relationship: None })?;
        map.serialize_entry("Route", whole.heading())?;
        optional(&mut map, "Planning Time", whole.planning_time.map(milliseconds))?;
        optional(&mut map, "Execution Time", whole.execution_time.map(milliseconds))?;
        map.end()
    }
}

impl Serialize for Part<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> std::result::Result<S::Ok, S::Error> {
        let (Part { whole, plan, relationship }, mut map) = (*self, serializer.serialize_map(None)?);
        map.serialize_entry("Node Type", node_type(&plan.node))?;
        optional(&mut map, "Parent Relationship", relationship)?;
        match &plan.node {
            Node::Scan(scan) => {
                map.serialize_entry("Relation Name", &scan.table.name)?;
                if let Some(index) = &scan.access.index {
                    map.serialize_entry("Index Name", &index.name)?;
                    let is_backward = scan.access.direction == Direction::Backward;
                    map.serialize_entry("Scan Direction", if is_backward { "Backward" } else { "Forward" })?;
                }
            }
            Node::Join(join) => map.serialize_entry("Join Type", join.kind.name())?,
            Node::Modify(modify) => {
                let operation = match modify.action {
                    Action::Insert { .. } => "Insert",
                    Action::Update { .. } => "Update",
                    Action::Delete { .. } => "Delete",
                    Action::Merge { .. } => "Merge",
                };
                map.serialize_entry("Operation", operation)?;
                map.serialize_entry("Relation Name", &modify.target.table.name)?;
            }
            _ => {}
        }
        map.serialize_entry("Description", &whole.describe(plan))?;
        map.serialize_entry("Executor", if whole.is_in_datafusion(plan) { "DataFusion" } else { "Row" })?;
        optional(&mut map, "Computed By Row", Some(whole.steps_by_row(plan)).filter(|steps| !steps.is_empty()))?;
        map.serialize_entry("Plan Rows", &(plan.rows.round() as u64))?;
        if let Some(actual) = (whole.actual)(plan).filter(|actual| actual.loops > 0) {
            // PostgreSQL gives these for one loop.
            let loops = actual.loops.max(1);
            optional(&mut map, "Actual Total Time", actual.time.map(|time| milliseconds(time.div_f64(loops as f64))))?;
            map.serialize_entry("Actual Rows", &((actual.rows + loops / 2) / loops))?;
            map.serialize_entry("Actual Loops", &actual.loops)?;
            optional(&mut map, "CPU Time", (!actual.cpu.is_zero()).then(|| milliseconds(actual.cpu)))?;
        }
        if let Some(pages) = whole.pages.filter(|_| relationship.is_none()) {
            map.serialize_entry("Shared Hit Blocks", &pages.hit)?;
            map.serialize_entry("Shared Read Blocks", &pages.read)?;
        }
        let inputs = plan.inputs.iter().enumerate().map(|(number, input)| match (&plan.node, number) {
            (Node::Combine { .. } | Node::AfterWrites(_), _) => (input, "Member"),
            (_, 0) => (input, "Outer"),
            _ => (input, "Inner"),
        });
        let below = inputs.chain(subqueries(plan).into_iter().map(|subquery| (&subquery.plan, "SubPlan")));
        let below: Vec<_> =
            below.map(|(plan, relationship)| Part { whole, plan, relationship: Some(relationship) }).collect();
        optional(&mut map, "Plans", Some(below).filter(|below| !below.is_empty()))?;
        map.end()
    }
}

fn optional<M: SerializeMap>(
    map: &mut M,
    key: &str,
    value: Option<impl Serialize>,
) -> std::result::Result<(), M::Error> {
    value.map_or(Ok(()), |value| map.serialize_entry(key, &value))
}

/// The nearest of PostgreSQL's.
fn node_type(node: &Node) -> &'static str {
    match node {
        Node::Scan(scan) if scan.access.index.is_some() => "Index Scan",
        Node::Scan(_) => "Seq Scan",
        Node::System { .. } | Node::TableFunction { .. } | Node::Files { .. } => "Function Scan",
        Node::AutomaticIndex { .. } => "Materialize",
        Node::Values { .. } => "Values Scan",
        Node::Filter(_) | Node::Compute(_) | Node::AfterWrites(_) => "Result",
        Node::Expand { .. } => "ProjectSet",
        Node::Join(join) if join.method == JoinMethod::Nested => "Nested Loop",
        Node::Join(_) => "Hash Join",
        Node::Aggregate { .. } => "Aggregate",
        Node::Window(_) => "WindowAgg",
        Node::Sort(_) => "Sort",
        Node::Limit { .. } => "Limit",
        Node::DistinctOn(_) => "Unique",
        Node::Combine { operation: SetOperation::Union, .. } => "Append",
        Node::Combine { operation: SetOperation::Recursive(_), .. } => "Recursive Union",
        Node::Combine { operation: SetOperation::Shared(_) | SetOperation::Reusable(_), .. } => "CTE Scan",
        Node::Combine { .. } => "SetOp",
        Node::WorkTable { .. } => "WorkTable Scan",
        Node::Lock { .. } => "LockRows",
        Node::Modify(_) => "ModifyTable",
    }
}
