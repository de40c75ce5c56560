//! The relations of a region, the conditions between them, and the size of any set of them joined.

use minuet_types::Result;

use crate::optimize::Planner;
use crate::{ColumnId, Comparison, Expr, Node, Op, Plan};

/// A set of relations, one bit each.
pub(super) type Relations = u128;

pub(super) struct Graph {
    pub relations: Vec<Relation>,
    classes: Vec<Class>,
    links: Vec<Link>,
    /// Undoes treating the columns of a composite key as independent, when a set holds both relations.
    corrections: Vec<(Relations, f64)>,
}

pub(super) struct Relation {
    /// Planned with its own conditions.
    pub plan: Plan,
    /// As it was, for planning again as the inner side of a lookup.
    pub unplanned: Plan,
    pub conditions: Vec<Expr>,
    /// The relations that it reads laterally.
    pub needs: Relations,
}

/// Columns that are all equal.
struct Class {
    members: Vec<(Relations, Expr)>,
    /// How many values they range over.
    domain: f64,
}

/// Any other condition on several relations.
struct Link {
    readers: Relations,
    condition: Expr,
    selectivity: f64,
}

pub(super) fn each(set: Relations) -> impl Iterator<Item = usize> {
    std::iter::successors(Some(set), |rest| Some(rest & rest.wrapping_sub(1)))
        .take_while(|rest| *rest != 0)
        .map(|rest| rest.trailing_zeros() as usize)
}

impl Graph {
    pub fn new(planner: &mut Planner, plans: Vec<Plan>, conditions: Vec<Expr>) -> Result<Graph> {
        let relation = |unplanned| Relation { plan: Plan::unit(), unplanned, conditions: Vec::new(), needs: 0 };
        let relations = plans.into_iter().map(relation).collect();
        let mut graph = Graph { relations, classes: Vec::new(), links: Vec::new(), corrections: Vec::new() };
        conditions.into_iter().for_each(|condition| graph.add(planner, condition));
        graph.spread_constants();
        for index in 0..graph.relations.len() {
            let needs = graph.owners(graph.relations[index].unplanned.outer_columns());
            let relation = &mut graph.relations[index];
            relation.plan = planner.push(relation.unplanned.clone(), relation.conditions.clone())?;
            relation.needs = needs;
        }
        graph.measure_classes(planner);
        Ok(graph)
    }

    pub fn all(&self) -> Relations {
        (1 << self.relations.len()) - 1
    }

    pub fn owners(&self, columns: impl IntoIterator<Item = ColumnId>) -> Relations {
        let owner = |column| {
            self.relations.iter().position(|relation| relation.unplanned.output.binary_search(&column).is_ok())
        };
        columns.into_iter().filter_map(owner).fold(0, |set, index| set | 1 << index)
    }

    pub fn readers(&self, expr: &Expr) -> Relations {
        self.owners(expr.columns())
    }

    pub fn single_mut(&mut self, set: Relations) -> Option<&mut Plan> {
        set.is_power_of_two().then(|| &mut self.relations[set.trailing_zeros() as usize].plan)
    }

    fn add(&mut self, planner: &Planner, condition: Expr) {
        let readers = self.readers(&condition);
        if readers.count_ones() <= 1 {
            return self.relations[each(readers).next().unwrap_or(0)].conditions.push(condition);
        }
        let is_column = |side: &Expr| side.as_column().is_some();
        if let Some(sides) = condition.as_equality(is_column, is_column) {
            return self.equate(sides.map(|side| (self.readers(side), side.clone())));
        }
        let implied = if condition.op == Op::Or { self.add_implied(planner, &condition, readers) } else { 1.0 };
        self.links.push(Link { readers, selectivity: (planner.selectivity(&condition) / implied).min(1.0), condition });
    }

    /// `(a.x AND b.y) OR (a.z AND b.w)` implies `a.x OR a.z`, which can be tested before the join. Returns the
    /// selectivity of what was implied, which must not count twice.
    fn add_implied(&mut self, planner: &Planner, condition: &Expr, readers: Relations) -> f64 {
        let mut selectivity = 1.0;
        for index in each(readers) {
            let own_part = |branch: &Expr| {
                let mut terms = branch.clone().into_conjuncts();
                terms.retain(|term| self.readers(term) == 1 << index);
                (!terms.is_empty()).then(|| Expr::all(terms))
            };
            if let Some(branches) = condition.args.iter().map(own_part).collect() {
                let implied = Expr::any(branches);
                selectivity *= planner.selectivity(&implied);
                self.relations[index].conditions.push(implied);
            }
        }
        selectivity
    }

    fn equate(&mut self, sides: [(Relations, Expr); 2]) {
        let holds_side = |class: &mut Class| {
            class.members.iter().any(|(_, member)| sides.iter().any(|(_, side)| side.as_column() == member.as_column()))
        };
        let known: Vec<Class> = self.classes.extract_if(.., holds_side).collect();
        let mut members: Vec<(Relations, Expr)> = Vec::new();
        for (owner, member) in known.into_iter().flat_map(|class| class.members).chain(sides) {
            if members.iter().all(|(_, other)| other.as_column() != member.as_column()) {
                members.push((owner, member));
            }
        }
        self.classes.push(Class { members, domain: 1.0 });
    }

    /// Gives each relation what a class says about it alone: that its members are equal, or equal a constant.
    fn spread_constants(&mut self) {
        for class in &self.classes {
            let is_member =
                |side: &Expr| class.members.iter().any(|(_, member)| member.as_column() == side.as_column());
            let conditions = self.relations.iter().flat_map(|relation| &relation.conditions);
            let is_constant = |side: &Expr| self.readers(side) == 0 && !side.has_subquery();
            let constant = conditions
                .filter_map(|condition| condition.as_equality(is_member, is_constant))
                .next()
                .map(|[_, value]| value.clone());
            for (position, (owner, member)) in class.members.iter().enumerate() {
                let sibling =
                    class.members[..position].iter().find(|(other, _)| other == owner).map(|(_, sibling)| sibling);
                let own = &mut self.relations[owner.trailing_zeros() as usize].conditions;
                for other in sibling.into_iter().chain(&constant) {
                    if own.iter().all(|known| {
                        known.as_equality(|side| side.as_column() == member.as_column(), |side| side == other).is_none()
                    }) {
                        own.push(Expr::compare(member.clone(), Comparison::Equal, other.clone()));
                    }
                }
            }
        }
    }

    fn measure_classes(&mut self, planner: &Planner) {
        for class in &mut self.classes {
            let origins = class.members.iter().filter_map(|(_, member)| planner.origins.get(&member.as_column()?));
            let keys = origins.filter(|origin| origin.table.unique_index_on(&[origin.position]).is_some());
            let distinct = |(owner, member): &(Relations, Expr)| {
                planner.distinct(member).unwrap_or(self.relations[owner.trailing_zeros() as usize].plan.rows)
            };
            let known = keys.map(|origin| origin.sample.table_rows).reduce(f64::max);
            class.domain = known.unwrap_or_else(|| class.members.iter().map(distinct).fold(1.0, f64::max)).max(1.0);
        }
        for (index, relation) in self.relations.iter().enumerate() {
            let Node::Scan(scan) = &relation.plan.node else { continue };
            let Some(key) = scan.table.primary_key().filter(|key| key.keys.len() > 1) else { continue };
            let is_at = |member: &Expr, position| {
                member.as_column().and_then(|column| scan.position_of(column)) == Some(position)
            };
            let class_at = |position| {
                self.classes.iter().find(|class| class.members.iter().any(|(_, member)| is_at(member, position)))
            };
            let Some(classes) = key.columns().map(class_at).collect::<Option<Vec<_>>>() else { continue };
            let partners = classes.iter().fold(!(1 << index), |set, class| set & class.owners());
            let factor = classes.iter().map(|class| class.domain).product::<f64>() / planner.table_rows(scan).max(1.0);
            self.corrections.extend(each(partners).take(1).map(|partner| (1 << index | 1 << partner, factor.max(1.0))));
        }
    }

    pub fn rows(&self, set: Relations) -> f64 {
        let within = |part: Relations| part & !set == 0;
        let mut rows: f64 = each(set).map(|index| self.relations[index].plan.rows.ln()).sum();
        for class in &self.classes {
            rows -= class.domain.ln() * f64::from((class.owners() & set).count_ones().saturating_sub(1));
        }
        rows += self.links.iter().filter(|link| within(link.readers)).map(|link| link.selectivity.ln()).sum::<f64>();
        rows += self.corrections.iter().filter(|(pair, _)| within(*pair)).map(|(_, factor)| factor.ln()).sum::<f64>();
        rows.exp().clamp(1.0, 1e30)
    }

    /// The relations that a condition ties to any of these.
    pub fn neighbours(&self, set: Relations) -> Relations {
        let ties = self.classes.iter().map(Class::owners).chain(self.links.iter().map(|link| link.readers));
        ties.filter(|tied| tied & set != 0).fold(0, |all, tied| all | tied) & !set
    }

    /// The conditions that can first be tested when these two sets are joined.
    pub fn between(&self, left: Relations, right: Relations) -> Vec<Expr> {
        let equalities = self.classes.iter().filter_map(|class| {
            let member = |set: Relations| {
                class.members.iter().find(|(owner, _)| owner & set != 0).map(|(_, member)| member.clone())
            };
            Some(Expr::compare(member(left)?, Comparison::Equal, member(right)?))
        });
        let spans =
            |link: &&Link| link.readers & !(left | right) == 0 && link.readers & left != 0 && link.readers & right != 0;
        equalities.chain(self.links.iter().filter(spans).map(|link| link.condition.clone())).collect()
    }
}

impl Class {
    fn owners(&self) -> Relations {
        self.members.iter().fold(0, |set, (owner, _)| set | owner)
    }
}
