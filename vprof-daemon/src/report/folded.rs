//! Folded stacks for flame-graph tools, weighed in millionths of the variance of latency.
//!
//! A flame graph can only add, so negative covariances are left out.

use std::collections::BTreeMap;

use super::{NodeState, Report, TreeNode};

const WHOLE: f64 = 1e6;

/// One line for each body, leaf and positive covariance.
pub fn render(report: &Report) -> String {
    let mut shares = BTreeMap::new();
    add(&report.tree, frame(&report.tree.function), &mut shares);
    shares
        .into_iter()
        .map(|(stack, share)| (stack, (share * WHOLE).round()))
        .filter(|(_, weight)| *weight >= 1.0)
        .map(|(stack, weight)| format!("{stack} {weight}\n"))
        .collect()
}

fn add(node: &TreeNode, stack: String, shares: &mut BTreeMap<String, f64>) {
    // A child that is no longer timed is in its parent's body already.
    let timed: Vec<&TreeNode> = (node.children.iter())
        .filter(|child| !matches!(child.state, NodeState::Retired | NodeState::TooCheap))
        .collect();
    for child in &timed {
        add(child, format!("{stack};{}", frame(&child.function)), shares);
    }
    let name = |id: u32| match timed.iter().find(|child| child.id == id) {
        Some(child) => Some(frame(&child.function)),
        None => (id == node.id).then(|| "body".to_owned()),
    };
    for pair in node.covariances.iter().filter(|pair| pair.share > 0.0) {
        if let [Some(first), Some(second)] = pair.nodes.map(name) {
            let stack = format!("{stack};[covariance of {first} and {second}]");
            *shares.entry(stack).or_default() += pair.share;
        }
    }
    let own = match &node.body {
        Some(body) => body.share,
        None => node.share - timed.iter().map(|child| child.share).sum::<f64>(),
    };
    *shares.entry(stack).or_default() += own.max(0.0);
}

/// Semicolons and line ends are the format's separators.
fn frame(function: &str) -> String {
    (function.replace(';', ":")).replace(char::is_control, "\u{fffd}")
}

#[cfg(test)]
mod tests {
    use super::super::{Body, Covariance};
    use super::*;

    #[test]
    fn bodies_leaves_and_positive_covariances_are_weighed() {
        let node = |id, function: &str, share, state| TreeNode {
            id,
            function: function.into(),
            share,
            state,
            ..TreeNode::default()
        };
        let pair = |nodes, share| Covariance {
            nodes,
            share,
            interval: None,
        };
        let tree = TreeNode {
            body: Some(Body {
                share: 0.1,
                ..Body::default()
            }),
            covariances: vec![pair([0, 1], 0.2), pair([1, 2], -0.1)],
            children: vec![
                node(1, "lock", 0.5, NodeState::Leaf),
                node(2, "lock", 0.25, NodeState::Leaf),
                node(3, "[u8; 4]\nnext", 0.05, NodeState::Primitive),
                node(4, "gone", 0.01, NodeState::Retired),
            ],
            ..node(0, "root", 1.0, NodeState::Open)
        };
        let report = Report {
            tree,
            ..Report::default()
        };
        assert_eq!(
            render(&report),
            "root 100000\n\
             root;[covariance of body and lock] 200000\n\
             root;[u8: 4]\u{fffd}next 50000\n\
             root;lock 750000\n"
        );
    }
}
