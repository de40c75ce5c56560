// pg-boss: installs its schema, perhaps rolls it back and migrates it again, and then works on jobs in parallel.

const assert = require("node:assert/strict");
const { setTimeout: sleep } = require("node:timers/promises");
const { Client } = require("pg");
const { PgBoss, getRollbackPlans } = require("pg-boss");

const JOBS = 120;
const WORKERS = 4;
const OLDEST_SCHEMA = 26;

async function started() {
  const boss = new PgBoss({ database: process.env.PGDATABASE, bamIntervalSeconds: 10 });
  boss.on("error", (error) => {
    console.error(error);
    process.exit(1);
  });
  return boss.start();
}

async function until(holds) {
  while (!(await holds())) await sleep(50);
}

async function rollBack() {
  const boss = await started();
  const newest = await boss.schemaVersion();
  await boss.stop();
  const client = await new Client().connect();
  for (let version = newest; version > OLDEST_SCHEMA; version--) {
    await client.query(getRollbackPlans("pgboss", version));
  }
  assert.deepEqual((await client.query("SELECT version FROM pgboss.version")).rows, [{ version: OLDEST_SCHEMA }]);
  await client.end();
}

async function workInParallel(bosses, name, options) {
  const [boss] = bosses;
  const numbers = [...Array(JOBS).keys()];
  const done = [];
  await boss.createQueue(name, options);
  await boss.insert(name, numbers.slice(0, JOBS / 2).map((number) => ({ data: { number } })));
  const settings = { batchSize: 5, pollingIntervalSeconds: 0.5 };
  for (const each of bosses) await each.work(name, settings, async (jobs) => void done.push(...jobs));
  await Promise.all(numbers.slice(JOBS / 2).map((number) => bosses[number % WORKERS].send(name, { number })));
  await until(async () => (await boss.findJobs(name)).every((job) => job.state === "completed"));
  await Promise.all(bosses.map((each) => each.offWork(name)));
  assert.deepEqual(done.map((job) => job.data.number).sort((a, b) => a - b), numbers);
}

async function retryAndGiveUp(boss) {
  await boss.createQueue("dead");
  await boss.createQueue("flaky", { retryLimit: 1, deadLetter: "dead" });
  const id = await boss.send("flaky", { why: "test" });
  for (const state of ["retry", "failed"]) {
    assert.equal((await boss.fetch("flaky"))[0].id, id);
    await boss.fail("flaky", id, { reason: state });
    assert.equal((await boss.getJobById("flaky", id)).state, state);
  }
  assert.equal(await boss.redrive("dead"), 1);
  assert.deepEqual((await boss.fetch("flaky"))[0].data, { why: "test" });
}

async function manage(boss) {
  await boss.createQueue("short", { policy: "short", partition: true });
  const sent = await Promise.all([1, 2, 3].map((number) => boss.send("short", { number })));
  assert.equal(sent.filter(Boolean).length, 1);
  await boss.subscribe("event", "dead");
  await boss.publish("event", { is: "published" });
  assert.deepEqual((await boss.fetch("dead"))[0].data, { is: "published" });
  await boss.schedule("dead", "0 3 * * *");
  assert.equal((await boss.getSchedules()).length, 1);
  await boss.supervise();
  assert.equal((await boss.getQueue("short")).queuedCount, 1);
  await boss.deleteQueue("short");
  assert.equal(await boss.getQueue("short"), null);
}

async function main(way) {
  if (way === "migrate") await rollBack();
  // All of them find the schema missing or old, and race to make it.
  const bosses = await Promise.all(Array.from({ length: WORKERS }, started));
  const [boss] = bosses;
  await until(async () => (await boss.getBamEntries()).every(({ status }) => ["completed", "failed"].includes(status)));
  assert.deepEqual((await boss.getBamEntries()).filter(({ error }) => error), []);
  await workInParallel(bosses, "shared", { notify: true });
  await workInParallel(bosses, "apart", { partition: true });
  await retryAndGiveUp(boss);
  await manage(boss);
  await Promise.all(bosses.map((each) => each.stop()));
}

main(process.argv[2]).catch((error) => {
  console.error(error);
  process.exit(1);
});
