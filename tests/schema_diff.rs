//! `minuet.schema_diff`. Its DDL, run on the target, must give the definitions that a merge would.

use std::fs;

use crate::dump::dump;
use crate::process::{Server, project_path};

const MIGRATIONS: [&str; 5] = [
    "ALTER TABLE person ADD email text NOT NULL DEFAULT '', ADD n serial, ADD UNIQUE (email, id), VALIDATE CONSTRAINT adult;
     ALTER TABLE shop.visit ALTER paid TYPE bigint USING paid * 100, ALTER code SET NOT NULL, ALTER at DROP DEFAULT;
     ALTER TYPE mood ADD VALUE 'meh' BEFORE 'ok'; ALTER TYPE mood ADD VALUE 'glad'; ALTER TYPE mood RENAME VALUE 'sad' TO 'low';
     ALTER DOMAIN positive ADD CONSTRAINT small CHECK (VALUE < 9); ALTER DOMAIN positive DROP NOT NULL;
     ALTER SEQUENCE shop.ticket INCREMENT 2 CYCLE; COMMENT ON TABLE person IS NULL; COMMENT ON COLUMN person.age IS 'Years'",
    "ALTER TABLE listing SET (fillfactor = 60), ALTER title SET STATISTICS -1, REPLICA IDENTITY USING INDEX listing_pkey;
     ALTER TABLE listing CLUSTER ON listing_pkey, ALTER code TYPE text COLLATE \"C\"; DROP RULE kept ON listing",
    "ALTER TABLE person RENAME TO \"The People\"; ALTER TABLE \"The People\" RENAME age TO years; ALTER INDEX person_lower_idx RENAME TO i;
     ALTER TABLE shop.visit SET SCHEMA public; ALTER TABLE visit ALTER CONSTRAINT visit_person_fkey NOT DEFERRABLE;
     ALTER TABLE \"The People\" RENAME CONSTRAINT adult TO grown; ALTER TABLE visit ALTER basket TYPE text;
     CREATE OR REPLACE VIEW a_view_of_a_view (number, twice) AS SELECT id, id * 2 FROM visitors",
    "DROP VIEW visitors CASCADE; ALTER TABLE \"The People\" DROP moods, DROP mood, DROP n, ALTER twice DROP EXPRESSION; DROP TYPE mood;
     DROP INDEX i; ALTER TABLE visit ALTER id DROP IDENTITY; CREATE TABLE moved (v bigint REFERENCES visit)",
    "DROP SCHEMA shop CASCADE; DROP TABLE visit, \"The People\", moved CASCADE; DROP DOMAIN positive",
];

#[test]
fn its_ddl_leads_from_the_target_to_the_merged_definitions() {
    let server = Server::start();
    let mut main = server.connect();
    let objects = fs::read_to_string(project_path("sql/every_object.sql")).unwrap();
    let is_definition = |line: &&str| {
        !["GRANT", "OWNER", "PRIVILEGES", "INSERT INTO", "POLICY", "SECURITY"].iter().any(|word| line.contains(word))
    };
    let objects = objects.lines().filter(is_definition).collect::<Vec<_>>().join("\n");
    for migration in [&objects[..]].into_iter().chain(MIGRATIONS) {
        main.run("CREATE BRANCH dev; CREATE BRANCH by_hand");
        server.connect_to("postgres/dev").run(migration);
        let script = main.rows("SELECT ddl FROM minuet.schema_diff('main', 'dev')").join("\n");
        if let Err(error) = server.connect_to("postgres/by_hand").cells(&script) {
            panic!("{error:?} in\n{script}");
        }
        main.run("MERGE BRANCH dev");
        assert!(main.rows("SELECT * FROM minuet.schema_diff('main', 'dev')").is_empty());
        let (Some(merged), Some(by_hand)) = (dump(&server, "postgres"), dump(&server, "postgres/by_hand")) else {
            return;
        };
        let differing: Vec<_> =
            merged.lines().zip(by_hand.lines()).filter(|(left, right)| left != right).take(5).collect();
        assert!(merged == by_hand, "{differing:#?} after\n{script}");
        main.run("DROP BRANCH dev; DROP BRANCH by_hand");
    }
}
