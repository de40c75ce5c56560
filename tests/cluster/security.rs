//! Who may be part of a cluster, with certificates that `openssl` makes for the test.

use std::path::Path;
use std::process::Command;

use tempfile::TempDir;

use super::{Process, complaint, port_in, statistic, try_connect};
use crate::process::minuet;

fn openssl(directory: &Path, arguments: &str) {
    let key = "req -x509 -nodes -newkey ec -pkeyopt ec_paramgen_curve:prime256v1";
    let output = Command::new("openssl")
        .current_dir(directory)
        .args(key.split(' ').chain(arguments.split(' ')))
        .output()
        .unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
}

/// An authority of this name, and a node's certificate from it.
fn certify(directory: &Path, name: &str) {
    openssl(directory, &format!("-subj /CN={name} -keyout {name}-ca.key -out {name}-ca.crt"));
    let uses = "-addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE";
    openssl(
        directory,
        &format!("-subj /CN=node -CA {name}-ca.crt -CAkey {name}-ca.key {uses} -keyout {name}.key -out {name}.crt"),
    );
}

#[test]
fn only_holders_of_the_clusters_certificates_can_join() {
    if Command::new("openssl").arg("version").output().is_err() {
        return eprintln!("skipped: openssl is not installed");
    }
    let directory = TempDir::new().unwrap();
    let path = directory.path();
    ["ours", "theirs"].iter().for_each(|name| certify(path, name));
    let holding = |name: &str| {
        let mut command = minuet();
        command
            .env("MINUET_CLUSTER_CA", path.join("ours-ca.crt"))
            .env("MINUET_CLUSTER_CERT", path.join(format!("{name}.crt")));
        command.env("MINUET_CLUSTER_KEY", path.join(format!("{name}.key")));
        command
    };
    let (_memnode, address) = Process::memnode(&mut holding("ours"), &path.join("memnode"), "127.0.0.1:0");
    for mut stranger in [minuet(), holding("theirs")] {
        assert!(complaint(stranger.args(["admin", "init", &address]).output().unwrap()).contains("unavailable"));
    }
    assert!(holding("ours").args(["admin", "init", &address]).output().unwrap().status.success());
    let (_proxy, ports) =
        Process::start(holding("ours").args(["proxy", "--listen=127.0.0.1:0", "--join", &address]), 1, port_in);
    let session = &mut try_connect(ports[0]).unwrap();
    session.run("CREATE TABLE t AS SELECT 7 n; SET minuet.distribute = always");
    assert_eq!(session.rows("SELECT sum(n) FROM t"), ["7"]);
    assert_eq!(["worker_stages", "worker_retries"].map(|name| statistic(session, name)), [1, 0]);
}

#[test]
fn nodes_of_another_cluster_and_unencrypted_public_addresses_are_refused() {
    let directory = TempDir::new().unwrap();
    let path = directory.path();
    let public = minuet().args(["memnode", "--listen=0.0.0.0:0", "--data"]).arg(path.join("public")).output().unwrap();
    assert!(complaint(public).contains("--cluster-cert"));

    let [(_left, left), (_right, right)] =
        ["left", "right"].map(|name| Process::memnode(&mut minuet(), &path.join(name), "127.0.0.1:0"));
    let run = |arguments: &[&str]| minuet().args(arguments).output().unwrap();
    assert!(complaint(run(&["proxy", "--listen=127.0.0.1:0", "--join", &left])).contains("not part of a cluster yet"));
    assert!([&left, &right].iter().all(|address| run(&["admin", "init", address]).status.success()));
    assert!(complaint(run(&["admin", "init", &left])).contains("founded already"));
    assert!(
        complaint(run(&["proxy", "--listen=127.0.0.1:0", "--join", &format!("{left},{right}")]))
            .contains("not all of one cluster")
    );
    assert!(complaint(run(&["admin", "add", &right, "--join", &left])).contains("part of a cluster already"));
}
