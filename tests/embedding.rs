//! Another program's DataFusion over a data directory that a server has written.

use minuet_analytics::StoreProvider;
use minuet_analytics::datafusion::arrow::util::display::array_value_to_string;
use minuet_analytics::datafusion::common::ScalarValue;
use minuet_analytics::datafusion::physical_plan::displayable;
use minuet_analytics::datafusion::prelude::{DataFrame, SessionContext, col, lit};
use minuet_storage::{Freshness, Options, Store};

use crate::process::Server;

async fn rows(frame: DataFrame) -> Vec<String> {
    let mut lines = Vec::new();
    for batch in frame.collect().await.unwrap() {
        let cells =
            |row| Vec::from_iter(batch.columns().iter().map(|array| array_value_to_string(array, row).unwrap()));
        lines.extend((0..batch.num_rows()).map(|row| cells(row).join("|")));
    }
    lines.sort();
    lines
}

#[test]
fn a_snapshot_serves_as_a_catalog_with_filters_and_projections_pushed_down() {
    let mut server = Server::start();
    server.connect().run(
        "CREATE TYPE mood AS ENUM ('glad');
         CREATE TABLE t (id int PRIMARY KEY, gone int, price numeric(8, 2), day date, at timestamptz, note text, f real,
                         bytes bytea, data jsonb, mood mood);
         INSERT INTO t SELECT n, 0, n * 0.25, '1970-01-01'::date + n, to_timestamp(n), nullif('n' || n, 'n2'), 0.5, 'a',
                       '[1]', 'glad' FROM generate_series(1, 40000) n;
         ALTER TABLE t DROP gone",
    );
    server.connect().run("CREATE BRANCH b");
    server.connect().run("DELETE FROM b.t WHERE id > 10; UPDATE b.t SET price = 'NaN', day = 'infinity' WHERE id = 1");
    server.stop("TERM");

    let store = Store::open(server.data(), Options::default()).unwrap();
    let (provider, session, tree) =
        (StoreProvider::new(&store, 64 << 20), SessionContext::new(), store.tree("postgres").unwrap());
    for branch in store.branches(tree.id) {
        let snapshot = store.snapshot(&[branch.id], Freshness::Latest).unwrap().remove(0);
        assert!(provider.table(&snapshot, "public", "none").is_err());
        session.register_catalog(branch.name, provider.catalog(&snapshot).unwrap());
    }
    tokio::runtime::Runtime::new().unwrap().block_on(async {
        let (main, branch) =
            (session.table("main.public.t").await.unwrap(), session.table("b.public.t").await.unwrap());
        assert_eq!((main.clone().count().await.unwrap(), branch.clone().count().await.unwrap()), (40_000, 10));
        let first = main.clone().filter(col("id").eq(lit(1))).unwrap();
        assert_eq!(rows(first).await, ["1|0.25|1970-01-02|1970-01-01T00:00:01Z|n1|0.5|61|[1]|glad"]);

        let conditions = [
            (col("price").gt(lit(ScalarValue::Decimal128(Some(999_950), 8, 2))), vec!["n39999|39999", "n40000|40000"]),
            (col("day").lt_eq(lit(ScalarValue::Date32(Some(2)))).and(col("note").is_null()), vec!["|2"]),
            (col("note").in_list(["n7", "n30000", "x", "y"].map(lit).into(), false), vec!["n30000|30000", "n7|7"]),
        ];
        for (condition, expected) in conditions {
            let chosen = main.clone().filter(condition).unwrap().select_columns(&["note", "id"]).unwrap();
            let plan = displayable(&*chosen.clone().create_physical_plan().await.unwrap()).indent(false).to_string();
            assert!(!plan.contains("FilterExec"), "{plan}");
            assert_eq!(rows(chosen).await, expected);
        }
        assert_eq!(main.filter((col("id") % lit(10_000)).eq(lit(0))).unwrap().count().await.unwrap(), 4);
        for column in ["price", "day"] {
            let error = branch.clone().select_columns(&[column]).unwrap().collect().await.unwrap_err();
            assert!(error.to_string().contains("NaN or an infinity"), "{error}");
        }
    });
}
