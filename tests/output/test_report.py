import shutil

import pytest
from playwright.sync_api import sync_playwright

from snipe_spark import Experiment, InputError, decide
from tests.cases import random_case
from tests.messages import Messages

HOSTILE = ["<script>alert(1)</script>", "=1+1", "$x^{$", '"><img src=x>']
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    edges, units = random_case(n=2000)
    units = units.assign(region=[HOSTILE[i % 4] for i in range(2000)], **{"<script>": units["outcome"]})
    path = tmp_path_factory.mktemp("report") / "report.html"
    Experiment(edges, units, 0.3).report(path, "<script>", by="region", covariates="before")
    return path


def opened(playwright, width):
    program = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    browser = playwright.chromium.launch(executable_path=program, args=QUIET)
    return browser.new_page(viewport={"width": width, "height": 800})


@pytest.mark.parametrize("width", [375, 1280])
def test_report_in_chromium(report, width):
    with sync_playwright() as playwright:
        page = opened(playwright, width)
        requests, errors = [], []
        page.on("request", lambda request: requests.append(request.url))
        page.on("console", lambda message: errors.append(message.text))
        page.goto(report.as_uri())
        assert requests == [report.as_uri()]
        assert errors == []
        assert page.locator("script, img").count() == 0
        assert (
            page.locator(".answer")
            .inner_text()
            .startswith('Treating everyone instead of no one would raise "<script>"')
        )
        assert page.locator("figure svg").count() == 6
        assert page.locator(".checks .status").count() >= 7
        assert set(HOSTILE) <= set(page.locator("svg text").all_text_contents())
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        assert min(label.bounding_box()["height"] for label in page.locator("svg text").all()) >= 9


def test_a_report_replaces_only_a_report(report, tmp_path):
    experiment, mine = Experiment(*random_case(), 0.3, self_loops=False), tmp_path / "page.html"
    mine.write_text("mine")
    with pytest.raises(InputError, match="not a snipe-spark report"):
        experiment.report(mine)
    assert mine.read_text() == "mine"
    shutil.copy(report, mine)
    experiment.report(mine)
    assert "&lt;script" not in mine.read_text(encoding="utf-8")
    assert list(tmp_path.iterdir()) == [mine]


@pytest.mark.parametrize("width", [375, 1280])
def test_a_decision_in_chromium(width, tmp_path):
    metrics = ["sent=count", "<script>=sum:words"]
    decide(**Messages().logs(metrics=metrics), goals="sent", guardrails="<script>>-2%").report(
        tmp_path / "report.html"
    )
    with sync_playwright() as playwright:
        page = opened(playwright, width)
        page.goto((tmp_path / "report.html").as_uri())
        visible = page.locator("body").inner_text()
        assert page.locator("script, img").count() == 0
        assert visible.index("Launch.") < visible.index("displacement") < visible.index("Ordinary readout")
        assert "Third parties (sent)" not in visible
        page.get_by_text("Checks, data and method").click()
        assert "Third parties (sent)" in page.locator("body").inner_text()
        assert "Events, before the test and in it" in page.locator("svg text").all_text_contents()
        assert page.evaluate("document.documentElement.scrollWidth") <= width
