"""Apache Superset in Chromium: connecting, finding branches among the schemas, and charting a table in each."""

import os
import socket
import subprocess
import time

import pytest
from harness import CACHE, run
from minuet_bench.server import HOST, free_port
from playwright.sync_api import expect

SUPERSET = CACHE / "superset/bin/superset"
WAIT_SECONDS = 120
OPEN_LIST = ".ant-select-dropdown:not(.ant-select-dropdown-hidden) .ant-select-item-option"


@pytest.fixture
def superset(judge, tmp_path):
    """The address of a new Superset whose administrator is admin, with the password admin."""
    config = tmp_path / "superset_config.py"
    # In SQLite, Superset cannot keep two datasets of one name.
    config.write_text(f"SECRET_KEY = {os.urandom(32).hex()!r}\nSQLALCHEMY_DATABASE_URI = {judge.url!r}\n")
    variables = {"SUPERSET_CONFIG_PATH": str(config), "SUPERSET_HOME": str(tmp_path)}
    admin = "--username admin --password admin --firstname A --lastname A --email admin@example.com"
    for step in ["db upgrade", f"fab create-admin {admin}", "init"]:
        run(judge, SUPERSET, *step.split(), variables=variables)
    port, deadline = free_port(), time.monotonic() + WAIT_SECONDS
    command = [SUPERSET, "run", "--with-threads", "--host", HOST, "--port", str(port)]
    with (tmp_path / "log").open("w") as log:
        process = subprocess.Popen(command, env=os.environ | variables, stdout=log, stderr=log)
    try:
        while not is_listening(port):
            assert process.poll() is None and time.monotonic() < deadline, (tmp_path / "log").read_text()
            time.sleep(0.5)
        yield f"http://{HOST}:{port}"
    finally:
        process.kill()
        process.wait()


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex((HOST, port)) == 0


@pytest.fixture
def page(superset, browser):
    page = browser.new_page(base_url=superset, viewport={"width": 1400, "height": 900})
    page.set_default_timeout(WAIT_SECONDS * 1000)
    expect.set_options(timeout=WAIT_SECONDS * 1000)
    page.goto("/login/")
    page.fill("#username", "admin")
    page.fill("#password", "admin")
    page.get_by_role("button", name="Sign in").click()
    page.wait_for_url("**/welcome/**")
    return page


def connect(page, server):
    page.goto("/databaseview/list/")
    page.get_by_role("button", name="plus Database").first.click()
    dialog = page.get_by_role("dialog")
    dialog.get_by_text("PostgreSQL").first.click()
    form = {"host": HOST, "port": str(server.port), "database": server.database, "username": "postgres"}
    for name, value in {**form, "password": "unused", "database_name": "Shop"}.items():
        dialog.locator(f"input[name={name}]").fill(value)
        dialog.locator(f"input[name={name}]").blur()
    page.wait_for_load_state("networkidle")
    dialog.get_by_role("button", name="Connect", exact=True).click()
    dialog.get_by_role("button", name="Finish").click()
    expect(dialog).to_be_hidden()


def choose(page, question, answer):
    """Picks from a list, and returns all that it offered."""
    page.get_by_role("combobox", name=question).click()
    option = page.locator(OPEN_LIST).filter(has_text=answer)
    option.wait_for()
    offered = page.locator(OPEN_LIST).all_inner_texts()
    option.click()
    expect(page.locator(OPEN_LIST)).to_have_count(0)
    return offered


def chart(page, schema, table):
    """Draws a pie of the sales in each region, and returns its slices."""
    page.goto("/dataset/add/")
    choose(page, "Select database", "Shop")
    assert {"public", "promo", "before"} <= set(choose(page, "Select schema", schema))
    choose(page, "Select table", table)
    page.get_by_role("button", name="Create and explore dataset").click()
    page.get_by_text("Pie Chart", exact=True).first.click()
    page.get_by_role("button", name="Create new chart").click()
    page.get_by_text("region", exact=True).drag_to(page.get_by_text("Drop columns here or click"))
    page.get_by_text("COUNT(*)", exact=True).drag_to(page.get_by_text("Drop a column/metric here or click"))
    with page.expect_response("**/api/v1/chart/data*") as answer:
        page.get_by_role("button", name="Create chart").click()
    expect(page.locator(".chart-container canvas")).to_be_visible()
    return {row["region"]: row["count"] for row in answer.value.json()["result"][0]["data"]}


def test_superset_charts_main_a_branch_and_a_snapshot(minuet, page):
    # Superset opens a new dataset by its table's name alone, so each version has another.
    minuet.execute(
        "CREATE TABLE old_sale (id serial PRIMARY KEY, region text, amount numeric, at timestamptz DEFAULT now())",
        "INSERT INTO old_sale (region, amount) VALUES ('north', 10), ('south', 20)",
        "CREATE SNAPSHOT before",
        "CREATE BRANCH promo",
        "ALTER TABLE old_sale RENAME TO sale",
        "ALTER TABLE promo.old_sale RENAME TO promo_sale",
        "INSERT INTO sale (region) VALUES ('north')",
        "INSERT INTO promo.promo_sale (region) VALUES ('west')",
    )
    connect(page, minuet)
    assert chart(page, "public", "sale") == {"north": 2, "south": 1}
    assert chart(page, "promo", "promo_sale") == {"north": 1, "south": 1, "west": 1}
    assert chart(page, "before", "old_sale") == {"north": 1, "south": 1}
