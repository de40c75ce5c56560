"""The HTTP port, as Chromium and Prometheus's parser see it."""

import time
from urllib.request import ProxyHandler, build_opener

import pytest
from harness import BINARY
from minuet_bench.minuet import start_minuet
from minuet_bench.server import HOST, free_port
from playwright.sync_api import expect
from prometheus_client.parser import text_string_to_metric_families

MARKUP = "<img src=x onerror=alert(1)><b>"


@pytest.fixture
def watched(tmp_path):
    address = f"{HOST}:{free_port()}"
    with start_minuet(BINARY, tmp_path, "--http", address) as server:
        yield server, f"http://{address}"


def test_the_page_draws_the_tree_and_live_throughput(watched, browser):
    server, url = watched
    server.execute("CREATE BRANCH dev", f'CREATE BRANCH "{MARKUP}" FROM BRANCH dev', "CREATE SNAPSHOT q3")
    page, problems = browser.new_page(), []
    page.on("console", lambda message: problems.append(message.text))
    page.on("dialog", problems.append)
    page.goto(url)
    expect(page.locator("#versions span")).to_have_text(["main", "dev", MARKUP, "q3"])
    expect(page.locator("#versions li li li span")).to_have_text([MARKUP])
    assert page.locator("#versions img, #versions b").count() == 0

    server.execute("DROP BRANCH dev", "CREATE TABLE t (n int)")
    expect(page.locator("#versions span")).to_have_text(["main", "q3", MARKUP])
    deadline = time.monotonic() + 30
    while page.inner_text("#commits") in ("–", "0"):
        assert time.monotonic() < deadline
        server.execute("INSERT INTO t VALUES (1)")
    assert page.get_attribute("polyline.commits", "points")
    assert problems == []


def test_prometheus_reads_the_metrics(watched):
    _, url = watched
    text = build_opener(ProxyHandler({})).open(f"{url}/metrics").read().decode()
    kinds = {family.name: family.type for family in text_string_to_metric_families(text) if family.samples}
    assert (kinds["minuet_commits"], kinds["minuet_pages_live"]) == ("counter", "gauge")
