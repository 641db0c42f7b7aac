"""What an owner reads on the page, in a real browser."""

import urllib.request

import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.publish.made_up_bank import MARKUP, serving
from tests.support import wait_for

# Text that is cut off by the window or by its card, or that lies on other text of its chart.
MISPLACED = """
    const box = (node) => node.getBoundingClientRect();
    const cut = [...document.querySelectorAll('.card :is(p, dd, li, button, svg, text)')].filter(
        (node) => box(node).width && box(node).right > box(node.closest('.card')).right);
    const labels = [...document.querySelectorAll('text.time')];
    const crowded = labels.filter((one) => labels.some((other) => other !== one
        && other.parentNode === one.parentNode
        && box(other).left < box(one).right && box(one).left < box(other).right));
    return [...cut, ...crowded].map((node) => node.textContent);
"""


@pytest.fixture(scope="module")
def url():
    with serving() as url:
        yield url


def text(browser, element_id):
    return " ".join(browser.find_element("id", element_id).text.split())


def texts(browser, selector):
    script = "return [...document.querySelectorAll(arguments[0])].map((node) => node.textContent)"
    return browser.execute_script(script, selector)


def load(browser, url):
    browser.get(url)
    wait_for(lambda: text(browser, "events"))


def press(browser, selector):
    button = browser.find_element("css selector", selector)
    button.click()
    wait_for(lambda: button.get_attribute("aria-pressed") == "true")


def test_a_first_start_claims_no_more_than_is_known_and_says_what_will_help(browser, url):
    load(browser, f"{url}?pack=left")
    assert (text(browser, "soc"), text(browser, "band")) == ("≈ 50 %", "20 to 80 %")
    assert text(browser, "advice").startswith("Charge to full once")
    assert (text(browser, "flow"), text(browser, "remaining")) == ("Discharging at 264 W", "")
    assert text(browser, "health") == "Rated capacity 280 Ah"
    assert text(browser, "learning") == "Still learning: capacity, resistance, sensor offset."
    assert "Deepest" not in text(browser, "usage")


def test_the_bar_marks_the_estimate_and_the_bms(browser, url):
    load(browser, f"{url}?pack=left")
    bar = browser.find_element("id", "bar").rect
    for mark, soc in {"estimate": 0.52, "bms-mark": 0.83}.items():
        rect = browser.find_element("css selector", f"#bar .{mark}").rect
        middle = (rect["x"] + rect["width"] / 2 - bar["x"]) / bar["width"]
        assert middle == pytest.approx(soc, abs=0.01)
    assert text(browser, "bms-soc") == "BMS 83 %"


def test_cells_are_bars_with_their_extremes_and_spread(browser, url):
    load(browser, f"{url}?pack=left")
    summary = "Lowest 3.274 V cell 2 Highest 3.318 V cell 16 Spread 44 mV"
    assert text(browser, "cell-summary") == summary
    widths = [bar.rect["width"] for bar in browser.find_elements("css selector", "#cells .sure")]
    assert len(widths) == 16
    assert 0 < widths[1] < widths[0] < widths[2] < widths[15]


def test_what_a_device_says_stays_text(browser, url):
    load(browser, f"{url}?pack=left")
    assert text(browser, "alarms") == f"BMS alarm: {MARKUP}"
    assert MARKUP in text(browser, "events")
    assert texts(browser, "img") == []


def test_a_bank_shows_what_it_has_learned_its_records_and_its_events(browser, url):
    load(browser, url)
    assert (text(browser, "soc"), text(browser, "band"), text(browser, "advice")) == (
        "88 %",
        "± 2",
        "",
    )
    assert "Capacity 271 ± 6 Ah" in text(browser, "health")
    assert "Sensor offset −0.61 ± 0.08 A" in text(browser, "health")
    assert "Last full charge 4 h ago Today, 16:00 Deepest discharge 35 %" in text(browser, "usage")
    assert "Fault: too hot for 2 h Yesterday, 13:00" in text(browser, "events")
    # Nine hours of 10 A at 52 V.
    assert text(browser, "today").endswith("4.68 kWh out")
    assert text(browser, "trial") == "Simulated or replayed"


def test_each_limit_has_its_cause_and_each_pack_its_own_page(browser, url):
    load(browser, url)
    assert "Charge limit 42.0 A the battery is cold" in text(browser, "inverter")
    assert "Discharge limit 80.0 A a pack is offline" in text(browser, "inverter")
    assert "no inverter hears this" in text(browser, "virtual")
    assert text(browser, "packs") == "left 52 % ± 4 52.00 V, −5.00 A, blocks charge right offline"
    browser.find_element("link text", "right").click()
    wait_for(lambda: "Waiting" in text(browser, "stale"))
    assert text(browser, "name") == "right"
    browser.get(f"{url}?pack=middle")
    wait_for(lambda: text(browser, "stale") == "There is no such pack.")


def test_axes_show_clock_times_and_reach_back_a_year(browser, url):
    load(browser, url)
    press(browser, "[data-span='24h']")
    assert {"15 Jun", "06:00", "12:00"} <= set(texts(browser, "#soc-chart .time"))
    press(browser, "[data-span='365d']")
    assert {"Aug", "Dec", "Jun"} <= set(texts(browser, "#soc-chart .time"))
    press(browser, "[data-range='months']")
    assert len(texts(browser, "#energy-chart rect.in")) == 12
    assert text(browser, "energy").startswith("June 2026")


@pytest.mark.parametrize(
    ("width", "scheme", "background"),
    [
        (320, "light", "rgb(243, 245, 247)"),
        (390, "dark", "rgb(16, 20, 24)"),
        (1280, "light", "rgb(243, 245, 247)"),
        (1280, "dark", "rgb(16, 20, 24)"),
    ],
)
def test_everything_fits(browser, url, width, scheme, background):
    screen = {"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": width < 500}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
    features = [{"name": "prefers-color-scheme", "value": scheme}]
    browser.execute_cdp_cmd("Emulation.setEmulatedMedia", {"features": features})
    run = browser.execute_script
    for page in (url, f"{url}?pack=left"):
        load(browser, page)
        assert run("return document.documentElement.scrollWidth") <= width
        assert run(MISPLACED) == []
        assert run("return getComputedStyle(document.body).backgroundColor") == background
        assert not any(word in browser.page_source for word in ("NaN", "undefined", "null"))
    assert browser.get_log("browser") == []


def test_the_metrics_hold_the_bank_and_every_pack(url):
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with direct.open(f"{url}metrics") as response:
        families = list(text_string_to_metric_families(response.read().decode()))
    (online,) = (family for family in families if family.name == "bmsd_online")
    by_name = {sample.labels["battery"]: sample.value for sample in online.samples}
    assert by_name == {"house": 1, "left": 1, "right": 0}


@pytest.mark.parametrize(("current_a", "basis"), [(-20, ""), (-4, " at the recent average")])
def test_a_time_that_does_not_fit_the_present_load_says_why(browser, url, current_a, basis):
    load(browser, url)
    script = """
        const [state, done] = arguments;
        import("./soc.js").then(({ showSoc }) => {
            showSoc(state, { capacity_ah: 200 });
            done(document.getElementById("flow").textContent);
        });
    """
    health = {"remaining_ah": 100, "remaining_wh": 5000, "time_to_empty_s": 5 * 3600}
    state = {"soc": 0.5, "soc_sigma": 0.01, "converged": True, "health": health}
    flow = browser.execute_async_script(script, state | {"current_a": current_a, "power_w": -200})
    assert flow.endswith(f"empty in about 5\N{NO-BREAK SPACE}h{basis}")
