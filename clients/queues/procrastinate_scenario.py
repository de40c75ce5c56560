"""procrastinate: installs its schema, or migrates to it from its first release, and then works on jobs in parallel."""

import asyncio
import sys
from collections import Counter
from pathlib import Path

import procrastinate
import psycopg
from procrastinate.exceptions import AlreadyEnqueued, JobAborted
from procrastinate.jobs import Status

JOBS = 120
WORKERS = 4
PATIENCE_SECONDS = 300

app = procrastinate.App(connector=procrastinate.PsycopgConnector())
runs: Counter[int] = Counter()
order: list[int] = []


@app.task(name="count")
async def count(number: int) -> None:
    runs[number] += 1


@app.task(name="in_turn", lock="one at a time")
async def in_turn(number: int) -> None:
    await asyncio.sleep(0.01 * (number % 3))
    order.append(number)


@app.task(name="flaky", retry=3, pass_context=True)
async def flaky(context: procrastinate.JobContext, failures: int) -> None:
    if context.job.attempts < failures:
        raise ValueError("not yet")


@app.task(name="endless", pass_context=True)
async def endless(context: procrastinate.JobContext) -> None:
    while not context.should_abort():
        await asyncio.sleep(0.01)
    raise JobAborted


async def reaches(job: int, status: Status) -> None:
    while await app.job_manager.get_job_status_async(job) != status:
        await asyncio.sleep(0.02)


async def is_drained() -> bool:
    return not any(queue["todo"] or queue["doing"] for queue in await app.job_manager.list_queues_async())


async def work_in_parallel() -> None:
    await count.batch_defer_async(*({"number": number} for number in range(JOBS // 2)))
    for number in range(10):
        await in_turn.defer_async(number=number)
    recovers, gives_up = await flaky.defer_async(failures=2), await flaky.defer_async(failures=9)
    options = {"concurrency": 2, "fetch_job_polling_interval": 0.1, "install_signal_handlers": False}
    async with asyncio.TaskGroup() as group:
        workers = [group.create_task(app.run_worker_async(**options)) for _ in range(WORKERS)]
        await asyncio.gather(*(count.defer_async(number=number) for number in range(JOBS // 2, JOBS)))
        while not await is_drained():
            await asyncio.sleep(0.1)
        for worker in workers:
            worker.cancel()
    assert runs == Counter(range(JOBS)), runs
    assert order == list(range(10)), order
    assert await app.job_manager.get_job_status_async(recovers) == Status.SUCCEEDED
    assert await app.job_manager.get_job_status_async(gives_up) == Status.FAILED


async def wake_by_notification() -> None:
    """The worker would not poll for an hour, so only notifications can start and abort the job."""
    options = {"fetch_job_polling_interval": 3600, "abort_job_polling_interval": 3600, "install_signal_handlers": False}
    async with asyncio.TaskGroup() as group:
        worker = group.create_task(app.run_worker_async(**options))
        await asyncio.sleep(1)
        job = await endless.defer_async()
        await reaches(job, Status.DOING)
        assert await app.job_manager.cancel_job_by_id_async(job, abort=True)
        await reaches(job, Status.ABORTED)
        worker.cancel()


async def manage() -> None:
    once = count.configure(queueing_lock="once", schedule_in={"hours": 1})
    job = await once.defer_async(number=-1)
    try:
        await once.defer_async(number=-1)
        raise AssertionError("the queueing lock let a second job in")
    except AlreadyEnqueued:
        assert await app.job_manager.cancel_job_by_id_async(job, delete_job=True)
    tick = count.configure(task_kwargs={"timestamp": 60}).job
    deferred = [await app.job_manager.defer_periodic_job(tick, "tick", 60) for _ in range(2)]
    assert deferred[0] and deferred[1] is None, deferred
    await app.job_manager.delete_old_jobs(0, include_failed=True, include_cancelled=True, include_aborted=True)
    left = [job.id for job in await app.job_manager.list_jobs_async()]
    assert left == deferred[:1], left


async def main(way: str) -> None:
    if way == "migrate":
        with psycopg.connect(autocommit=True) as connection:
            for migration in sorted(Path(app.schema_manager.get_migrations_path()).glob("*.sql")):
                connection.execute(migration.read_bytes())
    async with asyncio.timeout(PATIENCE_SECONDS), app.open_async():
        if way == "install":
            await app.schema_manager.apply_schema_async()
        await work_in_parallel()
        with psycopg.connect() as connection:
            events = dict(connection.execute("SELECT type, count(*) FROM procrastinate_events GROUP BY 1").fetchall())
        assert (events["deferred"], events["succeeded"], events["failed"]) == (JOBS + 12, JOBS + 11, 1), events
        await wake_by_notification()
        await manage()


asyncio.run(main(sys.argv[1]))
