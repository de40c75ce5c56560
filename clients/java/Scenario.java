// The JDBC driver at work: `java Scenario.java write`, and then `read`.

import java.io.StringReader;
import java.math.BigDecimal;
import java.net.URLEncoder;
import java.nio.charset.StandardCharsets;
import java.sql.*;
import java.time.LocalDate;
import java.time.OffsetDateTime;
import java.util.*;
import org.postgresql.PGConnection;

public class Scenario {
    static final int ROWS = 1500;
    static final OffsetDateTime MOMENT = OffsetDateTime.parse("2024-02-29T12:00:00.000005Z");

    public static void main(String[] arguments) throws Exception {
        String database = URLEncoder.encode(System.getenv("PGDATABASE"), StandardCharsets.UTF_8);
        String url = "jdbc:postgresql://%s:%s/%s?user=postgres&reWriteBatchedInserts=true"
                .formatted(System.getenv("PGHOST"), System.getenv("PGPORT"), database);
        try (Connection connection = DriverManager.getConnection(url)) {
            connection.setAutoCommit(false);
            if (arguments[0].equals("write")) {
                survivesAlterTable(connection);
                write(connection);
            } else {
                read(connection);
                describe(connection.getMetaData());
            }
            connection.commit();
        }
    }

    /** Outside a transaction the driver prepares a stale statement again, if it recognises the error. */
    static void survivesAlterTable(Connection connection) throws Exception {
        connection.setAutoCommit(true);
        connection.createStatement().execute("CREATE TABLE changing AS SELECT 1 AS n");
        PreparedStatement query = connection.prepareStatement("SELECT * FROM changing");
        for (int run = 0; run < 7; run++) {
            expect(List.of("1"), column(query.executeQuery(), "n"));
        }
        connection.createStatement().execute("ALTER TABLE changing ADD word text DEFAULT 'w'");
        expect(List.of("w"), column(query.executeQuery(), "word"));
        connection.createStatement().execute("DROP TABLE changing");
        connection.setAutoCommit(false);
    }

    static void write(Connection connection) throws Exception {
        connection.createStatement().execute("""
            CREATE TYPE mood AS ENUM ('sad', 'ok');
            CREATE TABLE team (id serial PRIMARY KEY, name varchar(20) NOT NULL UNIQUE);
            CREATE TABLE score (n bigint PRIMARY KEY, team int REFERENCES team ON DELETE CASCADE, amount numeric(10, 2),
                day date, moment timestamptz, token uuid, raw bytea, marks int[], mood mood);
            CREATE INDEX score_day ON score (day DESC, team);
            CREATE VIEW best AS SELECT max(amount) FROM score;
            COMMENT ON TABLE team IS 'Who plays'""");
        PreparedStatement team = connection.prepareStatement("INSERT INTO team (name) VALUES (?)", new String[] {"id"});
        team.setString(1, "reds");
        team.executeUpdate();
        expect(List.of("1"), column(team.getGeneratedKeys(), "id"));

        PreparedStatement score = connection.prepareStatement("INSERT INTO score VALUES (?, 1, ?, ?, ?, ?, ?, ?, ?)");
        for (int n = 0; n < ROWS; n++) {
            score.setLong(1, n);
            score.setBigDecimal(2, BigDecimal.valueOf(n, 2));
            score.setObject(3, LocalDate.ofEpochDay(n));
            score.setObject(4, MOMENT);
            score.setObject(5, new UUID(0, n));
            score.setBytes(6, new byte[] {0, (byte) n});
            score.setArray(7, connection.createArrayOf("int4", new Integer[] {n, null}));
            score.setObject(8, "ok", Types.OTHER);
            score.addBatch();
        }
        expect(ROWS, score.executeBatch().length);

        Savepoint savepoint = connection.setSavepoint();
        try {
            team.executeUpdate();
            throw new AssertionError("a duplicate was taken");
        } catch (SQLException failure) {
            expect("23505", failure.getSQLState());
            connection.rollback(savepoint);
        }
        var copy = connection.unwrap(PGConnection.class).getCopyAPI();
        expect(1L, copy.copyIn("COPY team (name) FROM STDIN", new StringReader("greens\n")));
        ResultSet editable = connection.createStatement(ResultSet.TYPE_FORWARD_ONLY, ResultSet.CONCUR_UPDATABLE)
                .executeQuery("SELECT id, name FROM team WHERE name = 'greens'");
        editable.next();
        editable.updateString("name", "blues");
        editable.updateRow();
    }

    static void read(Connection connection) throws Exception {
        connection.setReadOnly(true);
        PreparedStatement query = connection.prepareStatement("SELECT * FROM score WHERE n >= ? ORDER BY n");
        query.setFetchSize(400);
        // From the fifth run on, the driver names the statement and asks for binary values.
        for (int run = 0; run < 7; run++) {
            query.setInt(1, 0);
            ResultSet rows = query.executeQuery();
            int n = 0;
            for (; rows.next(); n++) {
                expect(BigDecimal.valueOf(n, 2), rows.getBigDecimal("amount"));
                expect(LocalDate.ofEpochDay(n), rows.getObject("day", LocalDate.class));
                expect(MOMENT, rows.getObject("moment", OffsetDateTime.class));
                expect(new UUID(0, n), rows.getObject("token"));
                expect((byte) n, rows.getBytes("raw")[1]);
                expect(Arrays.asList(n, null), Arrays.asList((Integer[]) rows.getArray("marks").getArray()));
                expect("ok", rows.getObject("mood"));
            }
            expect(ROWS, n);
        }
        ResultSet teams = connection.createStatement().executeQuery("SELECT * FROM team ORDER BY id");
        ResultSetMetaData shape = teams.getMetaData();
        expect(List.of("team", true, 20), List.of(shape.getTableName(1), shape.isAutoIncrement(1), shape.getPrecision(2)));
        expect(List.of("reds", "blues"), column(teams, "name"));
    }

    static void describe(DatabaseMetaData meta) throws Exception {
        expect(15, meta.getDatabaseMajorVersion());
        expect(List.of("public"), column(meta.getSchemas(null, "pub%"), "TABLE_SCHEM"));
        String[] kinds = {"TABLE", "VIEW"};
        expect(List.of("score", "team", "best"), column(meta.getTables(null, "public", "%", kinds), "TABLE_NAME"));
        expect(List.of("Who plays"), column(meta.getTables(null, "public", "team", kinds), "REMARKS"));
        expect(List.of("serial", "varchar"), column(meta.getColumns(null, "public", "team", "%"), "TYPE_NAME"));
        expect(List.of("mood"), column(meta.getColumns(null, "public", "score", "mood"), "TYPE_NAME"));
        expect(List.of("n"), column(meta.getPrimaryKeys(null, "public", "score"), "COLUMN_NAME"));
        expect(List.of("team"), column(meta.getImportedKeys(null, "public", "score"), "PKTABLE_NAME"));
        expect(List.of("score"), column(meta.getExportedKeys(null, "public", "team"), "FKTABLE_NAME"));
        expect(List.of("A", "D", "A"), column(meta.getIndexInfo(null, "public", "score", false, true), "ASC_OR_DESC"));
        expect(List.of("n"), column(meta.getBestRowIdentifier(null, "public", "score", 0, true), "COLUMN_NAME"));
        expect(7, column(meta.getTablePrivileges(null, "public", "team"), "PRIVILEGE").size());
        expect(true, column(meta.getTypeInfo(), "TYPE_NAME").containsAll(List.of("int4", "jsonb", "mood")));
        expect(List.of("initcap"), column(meta.getFunctions(null, null, "initcap"), "FUNCTION_NAME"));
        expect(List.of(), column(meta.getProcedures(null, "public", "%"), "PROCEDURE_NAME"));
        expect(List.of(), column(meta.getUDTs(null, "public", "%", new int[] {Types.DISTINCT}), "TYPE_NAME"));
        expect(true, column(meta.getCatalogs(), "TABLE_CAT").contains(meta.getConnection().getCatalog()));
        expect(true, meta.getSQLKeywords().contains("ilike"));
        expect(63, meta.getMaxTableNameLength());
        expect(true, meta.supportsTransactionIsolationLevel(meta.getDefaultTransactionIsolation()));
    }

    static List<String> column(ResultSet rows, String name) throws SQLException {
        List<String> values = new ArrayList<>();
        while (rows.next()) {
            values.add(rows.getString(name));
        }
        return values;
    }

    static void expect(Object expected, Object actual) {
        if (!Objects.equals(expected, actual)) {
            throw new AssertionError("expected " + expected + ", got " + actual);
        }
    }
}
