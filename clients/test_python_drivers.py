"""psycopg 3, psycopg2, asyncpg, pg8000 and, through pyodbc, psqlODBC."""

import asyncio
import enum
import io
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from ipaddress import IPv4Address
from uuid import UUID

import asyncpg
import pg8000.native
import psycopg
import psycopg2
import psycopg2.extras
import pyodbc
import pytest
from minuet_bench.server import HOST
from psycopg.types.enum import EnumInfo, register_enum
from psycopg.types.json import Jsonb

SCHEMA = """
CREATE TYPE mood AS ENUM ('sad', 'ok');
CREATE TABLE sample (
    id int PRIMARY KEY, big bigint, amount numeric(12, 3), ratio float8, flag bool, note text, raw bytea, day date,
    clock time, moment timestamptz, span interval, token uuid, address inet, tags text[], mood mood, document jsonb
);
CREATE TABLE many (n int PRIMARY KEY, word varchar(20) NOT NULL, sample int REFERENCES sample);
"""
PLAIN = (
    *(1, 2**40, Decimal("-12.345"), 0.1, True, "naïve 'text'", b"\x00\xff", date(2024, 2, 29), time(23, 59, 1, 5)),
    *(datetime(2024, 2, 29, 12, tzinfo=UTC), timedelta(days=3, seconds=1), UUID(int=7), IPv4Address("10.0.0.1")),
    ["a", None, "b,c"],
)
MANY = [(n, f"word {n}") for n in range(1500)]
Mood = enum.Enum("Mood", ["sad", "ok"])


def test_psycopg3(place):
    def write(server):
        with psycopg.connect(server.url) as connection, connection.cursor() as cursor:
            cursor.execute(SCHEMA)
            register_enum(EnumInfo.fetch(connection, "mood"), connection, Mood)
            for number, marker in [(1, "%t"), (2, "%b")]:
                row = (number, *PLAIN[1:], Mood.ok, Jsonb({"a": [1, None]}))
                connection.execute(f"INSERT INTO sample VALUES ({', '.join([marker] * len(row))})", row)
            with connection.pipeline():
                cursor.executemany("INSERT INTO many VALUES (%s, %s)", MANY[:500])
            with cursor.copy("COPY many (n, word) FROM STDIN (FORMAT binary)") as copy:
                copy.set_types(["int4", "varchar"])
                for row in MANY[500:]:
                    copy.write_row(row)
            with pytest.raises(psycopg.errors.UniqueViolation) as failure, connection.transaction():
                cursor.execute("INSERT INTO many VALUES (%s, %s)", MANY[0])
            assert (failure.value.diag.constraint_name, failure.value.diag.table_name) == ("many_pkey", "many")
            assert failure.value.diag.message_detail == "Key (n)=(0) already exists."

    def read(server):
        with psycopg.connect(server.url) as connection:
            register_enum(EnumInfo.fetch(connection, "mood"), connection, Mood)
            for number, binary in [(1, True), (2, False)]:
                row = connection.execute("SELECT * FROM sample WHERE id = %s", [number], binary=binary).fetchone()
                assert row == (number, *PLAIN[1:], Mood.ok, {"a": [1, None]})
            with connection.cursor("walk", scrollable=True) as cursor:
                cursor.execute("SELECT n, word FROM many WHERE n >= %s ORDER BY n", [0])
                assert list(cursor) == MANY
                cursor.scroll(10, "absolute")
                assert cursor.fetchone() == MANY[10]
            for n in range(10):
                assert connection.execute("SELECT word FROM many WHERE n = ANY(%s)", [[n]]).fetchall() == [MANY[n][1:]]

    place.exercise(write, read)


def test_psycopg2(place):
    def write(server):
        with psycopg2.connect(server.url) as connection, connection.cursor() as cursor:
            psycopg2.extras.register_uuid(conn_or_curs=connection)
            cursor.execute(SCHEMA)
            row = (*PLAIN[:12], str(PLAIN[12]), PLAIN[13], "ok", psycopg2.extras.Json({"a": 1}))
            cursor.execute("INSERT INTO sample VALUES %s", [row])
            added = psycopg2.extras.execute_values(
                cursor, "INSERT INTO many VALUES %s RETURNING n", MANY[:500], fetch=True
            )
            assert len(added) == 500
            cursor.copy_from(
                io.StringIO("".join(f"{n}\t{word}\n" for n, word in MANY[500:])), "many", columns=["n", "word"]
            )
        with pytest.raises(psycopg2.errors.ForeignKeyViolation), connection, connection.cursor() as cursor:
            cursor.execute("UPDATE many SET sample = 9")

    def read(server):
        connection = psycopg2.connect(server.url)
        connection.set_session(isolation_level="REPEATABLE READ", readonly=True)
        psycopg2.extras.register_uuid(conn_or_curs=connection)
        with connection.cursor(cursor_factory=psycopg2.extras.DictCursor) as cursor:
            cursor.execute("SELECT * FROM sample")
            row = cursor.fetchone()
            assert (*row[:6], bytes(row["raw"]), *row[7:12]) == PLAIN[:12]
            assert (row["tags"], row["mood"], row["document"]) == (PLAIN[13], "ok", {"a": 1})
            assert (cursor.description[2].precision, cursor.description[2].scale) == (12, 3)
        with connection.cursor("walk") as cursor:
            cursor.itersize = 400
            cursor.execute("SELECT n, word FROM many ORDER BY n")
            assert list(cursor) == MANY

    place.exercise(write, read)


def address(server):
    return {"host": HOST, "port": server.port, "user": "postgres", "database": server.database}


def test_asyncpg(place):
    async def write(server):
        async with asyncpg.create_pool(**address(server), min_size=2, max_size=4) as pool:
            await pool.execute(SCHEMA)
            markers = ", ".join(f"${number}" for number in range(1, 17))
            await pool.execute(f"INSERT INTO sample VALUES ({markers})", *PLAIN, "ok", '{"a": 1}')
            await asyncio.gather(
                *(pool.executemany("INSERT INTO many VALUES ($1, $2)", MANY[n:500:5]) for n in range(5))
            )
            assert await pool.copy_records_to_table("many", records=MANY[500:], columns=["n", "word"]) == "COPY 1000"
            with pytest.raises(asyncpg.NotNullViolationError):
                await pool.execute("UPDATE many SET word = NULL")

    async def read(server):
        connection = await asyncpg.connect(**address(server))
        assert tuple(await connection.fetchrow("SELECT * FROM sample WHERE mood = $1", "ok")) == (
            *PLAIN,
            "ok",
            '{"a": 1}',
        )
        assert await connection.fetchval("SELECT array_agg(mood) FROM sample WHERE mood = ANY($1)", ["ok"]) == ["ok"]
        async with connection.transaction(isolation="serializable", readonly=True, deferrable=True):
            rows = connection.cursor("SELECT n, word FROM many ORDER BY n", prefetch=400)
            assert [tuple(row) async for row in rows] == MANY
        with pytest.raises(TimeoutError):
            await connection.execute("SELECT pg_sleep(60)", timeout=0.2)
        assert await connection.fetchval("SELECT (1, 'a')") == (1, "a")
        await connection.close()

    place.exercise(lambda server: asyncio.run(write(server)), lambda server: asyncio.run(read(server)))


@pytest.mark.parametrize("system", ["postgres", "minuet"])
def test_asyncpg_keeps_its_statements_and_cursors_working(system, request):
    server = request.getfixturevalue(system)

    async def work():
        settings = {"plan_cache_mode": "force_custom_plan", "tcp_keepalives_idle": "60"}
        connection = await asyncpg.connect(**address(server), server_settings=settings)
        await connection.execute("CREATE TABLE t AS SELECT generate_series(1, $1::int) AS n", 9)
        first = "SELECT * FROM t WHERE n = $1"
        assert tuple(await connection.fetchrow(first, 1)) == (1,)
        server.execute("ALTER TABLE t ADD word text DEFAULT 'w'")
        assert tuple(await connection.fetchrow(first, 1)) == (1, "w")
        async with connection.transaction():
            cursor = await connection.cursor("SELECT n FROM t ORDER BY n")
            await connection.execute("DELETE FROM t")
            assert await cursor.forward(3) == 3
            assert [row["n"] for row in await cursor.fetch(2)] == [4, 5]
        await connection.close()

    asyncio.run(work())


@pytest.mark.parametrize("system", ["postgres", "minuet"])
def test_pg8000_never_sees_a_lone_statement_conflict(system, request):
    server = request.getfixturevalue(system)
    server.execute("CREATE TABLE t (id int PRIMARY KEY, v int)", "INSERT INTO t VALUES (1, 0), (2, 0)")

    def add(own):
        with pg8000.native.Connection(**address(server)) as connection:
            for _ in range(300):
                connection.run("UPDATE t SET v = v + 1 WHERE id = :own AND (SELECT min(v) FROM t) >= 0", own=own)

    with ThreadPoolExecutor() as pool:
        list(pool.map(add, [1, 2]))
    assert server.number("SELECT sum(v) FROM t") == 600


def test_psqlodbc(place):
    def connect(server):
        where = f"Server={HOST};Port={server.port};Database={server.database};Uid=postgres"
        return pyodbc.connect(f"Driver={{PostgreSQL Unicode}};{where};UseDeclareFetch=1;Fetch=400;BoolsAsChar=0")

    def write(server):
        with connect(server) as connection:
            connection.execute(SCHEMA)
            connection.execute("INSERT INTO sample VALUES (?, ?, ?, ?, ?, ?, ?, ?)", PLAIN[:8])
            connection.cursor().executemany("INSERT INTO many VALUES (?, ?)", MANY)
            with pytest.raises(pyodbc.IntegrityError):
                connection.execute("INSERT INTO many VALUES (?, ?)", MANY[0])

    def read(server):
        cursor = connect(server).cursor()
        assert tuple(cursor.execute("SELECT * FROM sample WHERE id = ?", 1).fetchone())[:8] == PLAIN[:8]
        assert [tuple(row) for row in cursor.execute("SELECT n, word FROM many ORDER BY n")] == MANY
        assert [row.table_name for row in cursor.tables(schema="public", tableType="TABLE")] == ["many", "sample"]
        columns = [(row.column_name, row.type_name, row.nullable) for row in cursor.columns("many", schema="public")]
        assert columns == [("n", "int4", 0), ("word", "varchar", 0), ("sample", "int4", 1)]
        assert [row.column_name for row in cursor.primaryKeys("many", schema="public")] == ["n"]
        keys = cursor.foreignKeys(foreignTable="many", foreignSchema="public")
        assert [(row.pktable_name, row.fkcolumn_name) for row in keys] == [("sample", "sample")]
        assert [row.index_name for row in cursor.statistics("many", schema="public")] == ["many_pkey"]

    place.exercise(write, read)
