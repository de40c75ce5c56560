// node-postgres at work: `node scenario.js write`, and then `read`.

const assert = require("node:assert/strict");
const { Pool } = require("pg");
const Cursor = require("pg-cursor");

const ROW = {
  id: 1,
  big: "9007199254740993",
  amount: "12.50",
  note: "naïve 'text'",
  raw: Buffer.from([0, 255]),
  moment: new Date("2024-02-29T12:00:00.123Z"),
  marks: [1, null],
  document: { a: [true] },
};

async function write(pool) {
  await pool.query(`
    CREATE TABLE sample (id int PRIMARY KEY, big bigint, amount numeric(6, 2), note text, raw bytea, moment timestamptz,
      marks int[], document jsonb);
    CREATE TABLE counter (n int PRIMARY KEY, hits int)`);
  const insert = { name: "insert", text: "INSERT INTO sample VALUES ($1, $2, $3, $4, $5, $6, $7, $8)" };
  assert.equal((await pool.query({ ...insert, values: Object.values(ROW) })).rowCount, 1);
  await assert.rejects(pool.query({ ...insert, values: Object.values(ROW) }), { code: "23505", constraint: "sample_pkey" });
  const hit = "INSERT INTO counter VALUES ($1, 1) ON CONFLICT (n) DO UPDATE SET hits = counter.hits + 1";
  await Promise.all(Array.from({ length: 600 }, (_, n) => pool.query(hit, [n % 150])));
  const client = await pool.connect();
  await client.query("BEGIN; DELETE FROM counter; ROLLBACK");
  client.release();
}

async function read(pool) {
  assert.deepEqual((await pool.query("SELECT * FROM sample WHERE id = ANY($1)", [[1, 2]])).rows, [ROW]);
  await assert.rejects(pool.query("SELECT nothing FROM sample"), { code: "42703", position: "8" });
  const client = await pool.connect();
  const cursor = client.query(new Cursor("SELECT hits FROM counter WHERE n >= $1", [0]));
  const batches = [await cursor.read(100), await cursor.read(100)];
  assert.deepEqual(batches.map((rows) => rows.filter((row) => row.hits === 4).length), [100, 50]);
  await cursor.close();
  client.release();
}

const pool = new Pool({ max: 4 });
({ write, read })[process.argv[2]](pool).finally(() => pool.end());
