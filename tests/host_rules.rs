//! `--hba-file`, and client certificates.

use std::fs;
use std::process::Command;

use postgres::NoTls;
use tempfile::TempDir;

use crate::process::{Server, assert_fails, eventually, minuet, succeed};
use crate::session::from_server;
use crate::tls::{has_tools, psql};

fn log_in(server: &Server, user: &str, database: &str) -> String {
    let outcome = server.config().user(user).dbname(database).password("secret").connect(NoTls);
    outcome.map_or_else(|error| from_server(error).code().code().to_owned(), |_| "ok".to_owned())
}

#[test]
fn rules_decide_by_user_role_and_database_and_are_read_again_on_sighup() {
    let directory = TempDir::new().unwrap();
    let path = directory.path().join("pg_hba.conf");
    let rules = "host all postgres 127.0.0.1/32 trust\nhost postgres eve all reject\nhost all +staff 127.0.0.0/8 scram-sha-256\n";
    fs::write(&path, rules).unwrap();
    let server = Server::start_with(minuet().arg("serve").arg("--hba-file").arg(&path));
    server.connect().run(
        "CREATE ROLE staff; CREATE USER ann PASSWORD 'secret' IN ROLE staff; CREATE USER eve PASSWORD 'secret' IN ROLE staff;
         CREATE USER bob IN ROLE staff; CREATE USER joe PASSWORD 'secret'; CREATE BRANCH b; CREATE DATABASE other",
    );
    let outcomes =
        [("ann", "postgres/b"), ("eve", "other"), ("eve", "postgres/b"), ("bob", "postgres"), ("joe", "postgres")];
    assert_eq!(
        outcomes.map(|(user, database)| log_in(&server, user, database)),
        ["ok", "ok", "28000", "28P01", "28000"]
    );

    fs::write(&path, "host all joe all md5").unwrap();
    server.signal("HUP");
    eventually("the new rules hold", || log_in(&server, "joe", "postgres") == "ok");
    fs::write(&path, "host all all all trust\nhost all all all ident").unwrap();
    server.signal("HUP");
    assert_fails(minuet().arg("--hba-file").arg(&path).current_dir(&directory), "line 2: \"ident\" is not supported");
    assert_eq!([log_in(&server, "joe", "postgres"), log_in(&server, "ann", "postgres")], ["ok", "28000"]);
}

const CERTIFICATES: &str = r#"
key="-nodes -newkey ec -pkeyopt ec_paramgen_curve:prime256v1"
self() { openssl req -x509 $key -subj /CN=$1 -out $1.crt -keyout $1.key; }
sign() {
    openssl req -new $key -subj /CN=$3 -keyout $1.key |
        openssl x509 -req -CA $2.crt -CAkey $2.key -CAcreateserial -extfile extensions -out $1.crt
}
echo basicConstraints=CA:FALSE > extensions
self localhost; self root; self impostor
sign ann root ann; sign forged impostor ann; sign revoked root ann
printf '[ca]\ndefault_ca=own\n[own]\ndatabase=index\ncrlnumber=number\ndefault_md=sha256\ndefault_crl_days=2\n' > config
touch index; echo 01 > number
openssl ca -config config -cert root.crt -keyfile root.key -revoke revoked.crt
openssl ca -config config -cert root.crt -keyfile root.key -gencrl -out root.crl
printf 'hostnossl all postgres all trust\nhostssl all bob all trust clientcert=verify-ca\nhostssl all all all cert\n' > rules
"#;

#[test]
fn a_client_certificate_must_be_signed_unrevoked_and_the_users_own() {
    let Some(directory) = has_tools().then(|| TempDir::new().unwrap()) else { return };
    succeed(Command::new("sh").args(["-ec", CERTIFICATES]).current_dir(&directory));
    let file = |name: &str| directory.path().join(name).display().to_string();
    let mut command = minuet();
    command.args(["serve", "--tls-cert", &file("localhost.crt"), "--tls-key", &file("localhost.key")]);
    command.args(["--tls-client-ca", &file("root.crt"), "--tls-client-crl", &file("root.crl")]);
    let connects = |server: &Server, user: &str, name: &str| {
        let options = format!("user={user} dbname=postgres sslmode=require sslcert={0}.crt sslkey={0}.key", file(name));
        psql(server, &options, "SELECT current_user") == format!("{user}\n")
    };
    let unruled = Server::start_with(&mut command);
    assert_eq!([connects(&unruled, "postgres", "ann"), connects(&unruled, "postgres", "absent")], [true, false]);
    assert_eq!(log_in(&unruled, "postgres", "postgres"), "28000");

    let server = Server::start_with(command.args(["--hba-file", &file("rules")]));
    server.connect().run("CREATE USER ann PASSWORD 'unused'; CREATE USER bob");
    assert!(connects(&server, "ann", "ann") && connects(&server, "bob", "ann"));
    for (user, name) in
        [("postgres", "ann"), ("ann", "forged"), ("ann", "revoked"), ("ann", "absent"), ("bob", "absent")]
    {
        assert!(!connects(&server, user, name), "{user} with {name}");
    }
}
