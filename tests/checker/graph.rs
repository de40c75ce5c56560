//! A graph of dependencies between transactions, and the search for its cycles.

use std::collections::{HashMap, VecDeque};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Edge {
    /// The target overwrote the source's write.
    WriteWrite,
    /// The target read the source's write.
    WriteRead,
    /// The target overwrote what the source read.
    ReadWrite,
    /// The source ended before the target began.
    RealTime,
}

pub struct Graph {
    forward: Vec<Vec<(usize, Edge)>>,
    backward: Vec<Vec<(usize, Edge)>>,
}

impl Graph {
    pub fn new(nodes: usize) -> Graph {
        Graph { forward: vec![Vec::new(); nodes], backward: vec![Vec::new(); nodes] }
    }

    pub fn add(&mut self, from: usize, to: usize, edge: Edge) {
        if from != to {
            self.forward[from].push((to, edge));
            self.backward[to].push((from, edge));
        }
    }

    /// A cycle with one edge of the kind `closing`, and the others of kinds up to `rest`.
    pub fn cycle(&self, closing: Edge, rest: Edge) -> Option<Vec<usize>> {
        let components = self.components(closing.max(rest));
        let edges = self.forward.iter().enumerate().flat_map(|(from, out)| out.iter().map(move |edge| (from, *edge)));
        edges
            .filter(|(from, (to, edge))| *edge == closing && components[*from] == components[*to])
            .find_map(|(from, (to, _))| self.path(to, from, rest, &components))
    }

    /// A shortest one, within a component.
    fn path(&self, from: usize, to: usize, up_to: Edge, components: &[usize]) -> Option<Vec<usize>> {
        let mut parents = HashMap::from([(from, None)]);
        let mut queue = VecDeque::from([from]);
        while let Some(node) = queue.pop_front() {
            if node == to {
                let mut path: Vec<_> = std::iter::successors(Some(to), |node| parents[node]).collect();
                path.reverse();
                return Some(path);
            }
            for &(next, edge) in &self.forward[node] {
                if edge <= up_to && components[next] == components[from] && !parents.contains_key(&next) {
                    parents.insert(next, Some(node));
                    queue.push_back(next);
                }
            }
        }
        None
    }

    /// Names each node's strongly connected component, by Kosaraju's two passes.
    fn components(&self, up_to: Edge) -> Vec<usize> {
        let (mut finished, mut is_seen) = (Vec::new(), vec![false; self.forward.len()]);
        let mut stack: Vec<_> = (0..self.forward.len()).map(|node| (node, false)).collect();
        while let Some((node, is_done)) = stack.pop() {
            if is_done {
                finished.push(node);
            } else if !std::mem::replace(&mut is_seen[node], true) {
                stack.push((node, true));
                stack.extend(self.forward[node].iter().filter(|(_, edge)| *edge <= up_to).map(|(to, _)| (*to, false)));
            }
        }
        let mut components = vec![usize::MAX; self.forward.len()];
        let mut stack: Vec<_> = finished.into_iter().map(|node| (node, node)).collect();
        while let Some((node, root)) = stack.pop() {
            if components[node] == usize::MAX {
                components[node] = root;
                stack.extend(self.backward[node].iter().filter(|(_, edge)| *edge <= up_to).map(|(to, _)| (*to, root)));
            }
        }
        components
    }
}
