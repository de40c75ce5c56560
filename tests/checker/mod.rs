//! Checks a history of list appends for strict serializability, in the manner of Kingsbury and Alvaro's Elle.
//!
//! Every appended element is unique, so a read of a list shows who wrote it and in what order. That gives the
//! dependencies between transactions, and a cycle among them is an anomaly. The classes are Adya's.

mod examples;
mod graph;

use std::collections::{BTreeMap, HashMap, HashSet};

use graph::{Edge, Graph};

pub type Key = u64;
pub type Element = u64;

#[derive(Clone, Debug)]
pub enum Step {
    Append(Key, Element),
    Read(Key, Vec<Element>),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fate {
    Committed,
    Aborted,
    /// The connection was lost, so it may take effect at any later time.
    Unknown,
}

#[derive(Clone, Debug)]
pub struct Transaction {
    /// Readings of a counter that all clients share.
    pub began: usize,
    pub ended: usize,
    pub fate: Fate,
    pub steps: Vec<Step>,
}

impl Transaction {
    pub fn writes(&self) -> bool {
        self.steps.iter().any(|step| matches!(step, Step::Append(..)))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Anomaly {
    /// A cycle of overwrites.
    G0,
    /// A read of an aborted write.
    G1a,
    /// A read of a state that its writer went on to change.
    G1b,
    /// A cycle of overwrites and reads.
    G1c,
    /// A cycle with one anti-dependency, such as a lost update or read skew.
    GSingle,
    /// A cycle with several, such as write skew.
    G2,
    /// Serializable, but not in the order of real time. A lost commit shows as this.
    RealTime,
    /// A transaction does not see its own appends last.
    Internal,
    /// A list that no order of appends explains.
    Unexplained,
}

/// Each class found, with the transactions of one example.
pub type Findings = BTreeMap<Anomaly, Vec<usize>>;

#[derive(Default)]
struct List<'h> {
    /// Each element's transaction, and whether it is that one's last here.
    writers: HashMap<Element, (usize, bool)>,
    /// By committed transactions.
    reads: Vec<(usize, &'h [Element])>,
}

pub fn check(history: &[Transaction]) -> Findings {
    let instants = history.iter().map(|transaction| transaction.ended + 1).max().unwrap_or(0);
    let took_effect = history.iter().map(|transaction| transaction.fate == Fate::Committed).collect();
    let graph = Graph::new(history.len() + instants);
    let mut checker = Checker { history, took_effect, graph, findings: Findings::new() };
    let lists = checker.lists();
    for List { writers, reads } in lists.values() {
        let seen = reads.iter().flat_map(|(_, elements)| *elements).filter_map(|element| writers.get(element));
        seen.for_each(|(writer, _)| checker.took_effect[*writer] = true);
    }
    for list in lists.values() {
        checker.add_dependencies(list);
    }
    checker.add_real_time(instants);
    checker.find_cycles();
    checker.findings
}

struct Checker<'h> {
    history: &'h [Transaction],
    /// Whether each transaction committed, or was seen to have.
    took_effect: Vec<bool>,
    graph: Graph,
    findings: Findings,
}

impl<'h> Checker<'h> {
    fn report(&mut self, anomaly: Anomaly, transactions: &[usize]) {
        self.findings.entry(anomaly).or_insert_with(|| transactions.to_vec());
    }

    fn lists(&mut self) -> BTreeMap<Key, List<'h>> {
        let mut lists = BTreeMap::<Key, List>::new();
        for (index, transaction) in self.history.iter().enumerate() {
            let mut appended = HashMap::<Key, Vec<Element>>::new();
            for step in &transaction.steps {
                match step {
                    Step::Append(key, element) => appended.entry(*key).or_default().push(*element),
                    Step::Read(key, elements) if transaction.fate == Fate::Committed => {
                        if !elements.ends_with(appended.entry(*key).or_default()) {
                            self.report(Anomaly::Internal, &[index]);
                        }
                        lists.entry(*key).or_default().reads.push((index, elements));
                    }
                    Step::Read(..) => {}
                }
            }
            for (key, elements) in appended {
                let own = elements.iter().map(|element| (*element, (index, elements.last() == Some(element))));
                lists.entry(key).or_default().writers.extend(own);
            }
        }
        lists
    }

    fn add_dependencies(&mut self, List { writers, reads }: &List) {
        let Some(&(witness, order)) = reads.iter().max_by_key(|(_, elements)| elements.len()) else { return };
        let seen: HashSet<_> = order.iter().collect();
        if seen.len() < order.len() || !order.iter().all(|element| writers.contains_key(element)) {
            return self.report(Anomaly::Unexplained, &[witness]);
        }
        let chain: Vec<usize> = order.iter().map(|element| writers[element].0).collect();
        if let Some(aborted) = chain.iter().find(|writer| self.history[**writer].fate == Fate::Aborted) {
            return self.report(Anomaly::G1a, &[*aborted, witness]);
        }
        // An append that took effect, but that no one saw, comes after all that were seen.
        let unseen = writers.iter().filter(|(element, _)| !seen.contains(element)).map(|(_, (writer, _))| *writer);
        let later: Vec<_> = unseen.filter(|writer| self.took_effect[*writer]).collect();
        let successors = |length: usize| chain.get(length..=length).unwrap_or(&later);
        for (position, writer) in chain.iter().enumerate() {
            successors(position + 1).iter().for_each(|next| self.graph.add(*writer, *next, Edge::WriteWrite));
        }
        for &(reader, elements) in reads {
            if !order.starts_with(elements) {
                self.report(Anomaly::Unexplained, &[reader, witness]);
                continue;
            }
            if let Some(&(writer, is_final)) = elements.last().map(|last| &writers[last]) {
                if !is_final && writer != reader {
                    self.report(Anomaly::G1b, &[writer, reader]);
                    continue;
                }
                self.graph.add(writer, reader, Edge::WriteRead);
            }
            successors(elements.len()).iter().for_each(|next| self.graph.add(reader, *next, Edge::ReadWrite));
        }
    }

    /// A chain of nodes, one for each instant, keeps the edges few.
    fn add_real_time(&mut self, instants: usize) {
        let node = |instant| self.history.len() + instant;
        (1..instants).for_each(|instant| self.graph.add(node(instant - 1), node(instant), Edge::RealTime));
        for (index, transaction) in self.history.iter().enumerate() {
            self.graph.add(node(transaction.began), index, Edge::RealTime);
            if transaction.fate == Fate::Committed {
                self.graph.add(index, node(transaction.ended), Edge::RealTime);
            }
        }
    }

    /// Reports the strongest class of cycle, since the searches for the others would find that one again.
    fn find_cycles(&mut self) {
        let classes = [
            (Anomaly::G0, Edge::WriteWrite, Edge::WriteWrite),
            (Anomaly::G1c, Edge::WriteRead, Edge::WriteRead),
            (Anomaly::GSingle, Edge::ReadWrite, Edge::WriteRead),
            (Anomaly::G2, Edge::ReadWrite, Edge::ReadWrite),
            (Anomaly::RealTime, Edge::RealTime, Edge::RealTime),
        ];
        let search = |(anomaly, closing, rest)| Some((anomaly, self.graph.cycle(closing, rest)?));
        if let Some((anomaly, mut cycle)) = classes.into_iter().find_map(search) {
            cycle.retain(|node| *node < self.history.len());
            self.report(anomaly, &cycle);
        }
    }
}
