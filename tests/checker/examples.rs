//! The smallest history of each anomaly, which the checker must find and name.

use super::Step::Append;
use super::{Anomaly, Element, Fate, Key, Step, Transaction, check};

const X: Key = 0;
const Y: Key = 1;

fn read(key: Key, elements: &[Element]) -> Step {
    Step::Read(key, elements.to_vec())
}

/// Committed, and concurrent with all others.
fn committed<const N: usize>(steps: [Step; N]) -> Transaction {
    Transaction { began: 0, ended: 1, fate: Fate::Committed, steps: steps.into() }
}

fn afterwards<const N: usize>(steps: [Step; N]) -> Transaction {
    Transaction { began: 2, ended: 3, ..committed(steps) }
}

fn found(history: &[Transaction]) -> Vec<Anomaly> {
    check(history).into_keys().collect()
}

#[test]
fn a_serial_history_passes() {
    let first = committed([read(X, &[]), Append(X, 1), Append(X, 2), read(X, &[1, 2])]);
    let second = committed([read(X, &[1, 2]), Append(Y, 3)]);
    assert_eq!(found(&[second, first, afterwards([read(X, &[1, 2]), read(Y, &[3])])]), []);
}

#[test]
fn an_unknown_fate_may_be_either_but_not_both() {
    let unknown = Transaction { fate: Fate::Unknown, ..committed([Append(X, 1), Append(Y, 2)]) };
    assert_eq!(found(&[unknown.clone(), afterwards([read(X, &[]), read(Y, &[])])]), []);
    assert_eq!(found(&[unknown.clone(), afterwards([read(X, &[1]), read(Y, &[2])])]), []);
    assert_eq!(found(&[unknown, afterwards([read(X, &[1]), read(Y, &[])])]), [Anomaly::GSingle]);
}

#[test]
fn g0_interleaved_writes() {
    let (first, second) = (committed([Append(X, 1), Append(Y, 2)]), committed([Append(X, 3), Append(Y, 4)]));
    assert_eq!(found(&[first, second, afterwards([read(X, &[1, 3]), read(Y, &[4, 2])])]), [Anomaly::G0]);
}

#[test]
fn g1a_aborted_read() {
    let aborted = Transaction { fate: Fate::Aborted, ..committed([Append(X, 1)]) };
    assert_eq!(found(&[aborted, committed([read(X, &[1])])]), [Anomaly::G1a]);
}

#[test]
fn g1b_intermediate_read() {
    assert_eq!(found(&[committed([Append(X, 1), Append(X, 2)]), committed([read(X, &[1])])]), [Anomaly::G1b]);
}

#[test]
fn g1c_circular_information_flow() {
    let history = [committed([Append(X, 1), read(Y, &[2])]), committed([Append(Y, 2), read(X, &[1])])];
    assert_eq!(found(&history), [Anomaly::G1c]);
}

#[test]
fn g_single_read_skew_and_lost_update() {
    let skewed = [committed([Append(X, 1), Append(Y, 2)]), committed([read(X, &[]), read(Y, &[2])])];
    assert_eq!(found(&skewed), [Anomaly::GSingle]);
    let (first, second) = (committed([read(X, &[]), Append(X, 1)]), committed([read(X, &[]), Append(X, 2)]));
    assert_eq!(found(&[first, second, afterwards([read(X, &[1, 2])])]), [Anomaly::GSingle]);
}

#[test]
fn g2_write_skew() {
    let history = [committed([read(X, &[]), Append(Y, 1)]), committed([read(Y, &[]), Append(X, 2)])];
    assert_eq!(found(&history), [Anomaly::G2]);
}

#[test]
fn a_stale_read_breaks_real_time_order() {
    assert_eq!(found(&[committed([Append(X, 1)]), committed([read(X, &[])])]), []);
    assert_eq!(found(&[committed([Append(X, 1)]), afterwards([read(X, &[])])]), [Anomaly::RealTime]);
}

#[test]
fn lists_that_no_appends_explain() {
    assert_eq!(found(&[committed([Append(X, 1), read(X, &[])])]), [Anomaly::Internal]);
    assert_eq!(found(&[committed([read(X, &[9])])]), [Anomaly::Unexplained]);
    assert_eq!(found(&[committed([Append(X, 1)]), committed([read(X, &[1, 1])])]), [Anomaly::Unexplained]);
    let forked = [committed([Append(X, 1), read(X, &[1])]), committed([Append(X, 2), read(X, &[2])])];
    assert!(found(&forked).contains(&Anomaly::Unexplained));
}
