"""Headless Chromium, and a report opened in it."""

import json
import os
import shutil

import pytest
from selenium import webdriver
from selenium.webdriver.support.wait import WebDriverWait

FLAGS = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update"


class Page:
    def __init__(self, driver, result, path):
        self.driver, self.result, self.address = driver, result, path.as_uri()
        result.report(path)
        self.open(self.address)

    def find(self, selector):
        return self.driver.find_element("css selector", selector)

    def texts(self, selector):
        return self.driver.execute_script(
            "return [...document.querySelectorAll(arguments[0])].map(found => found.textContent)", selector
        )

    def title(self, plot):
        """Return a plot's title and note as one line."""
        return self.driver.execute_script(
            "return document.querySelector(arguments[0]).layout.title.text.replace(/(<[^>]*>)+/g, ' ')", plot
        )

    def focused(self):
        return self.driver.execute_script("return document.activeElement.id || document.activeElement.textContent")

    def open(self, address):
        """Load the page afresh, as from a bookmark."""
        self.driver.get("about:blank")
        self.driver.get_log("performance")
        self.driver.get(address)
        # On a busy machine the driver may return before the page has loaded.
        self.wait_for(
            lambda: self.driver.execute_script("return document.readyState == 'complete' && 'Plotly' in window")
        )

    def column(self, number):
        return self.texts(f"#edge-table td:nth-child({number})")

    def pairs(self):
        return list(zip(self.column(2), self.column(4), strict=True))

    def type(self, selector, text):
        self.find(selector).clear()
        self.find(selector).send_keys(text)

    def wait_for(self, condition):
        return WebDriverWait(self.driver, 30, 0.05).until(lambda _: condition())

    def download(self, button, folder):
        """Click a button, and return the file that it saves."""
        self.driver.execute_cdp_cmd("Browser.setDownloadBehavior", {"behavior": "allow", "downloadPath": str(folder)})
        self.find(button).click()
        return self.wait_for(lambda: [*folder.glob("*.tsv"), *folder.glob("*.svg")])[0]

    def plots(self):
        """Return the ids of the plots that have something drawn in them."""
        return self.driver.execute_script(
            "return [...document.querySelectorAll('.js-plotly-plot:has(.trace path)')].map(plot => plot.id)"
        )

    def problems(self):
        """Return the console's messages, and any requests for anything but the page."""
        events = [json.loads(entry["message"])["message"] for entry in self.driver.get_log("performance")]
        sent = [event["params"] for event in events if event["method"] == "Network.requestWillBeSent"]
        asked = [params["request"]["url"] for params in sent]
        return self.driver.get_log("browser") + [
            url for url in asked if not url.startswith((self.address, "data:", "blob:"))
        ]


@pytest.fixture(scope="module")
def driver():
    chromium, chromedriver = shutil.which("chromium") or shutil.which("chromium-browser"), shutil.which("chromedriver")
    if not (chromium and chromedriver):
        pytest.skip("chromium and chromedriver are not both on PATH")
    options = webdriver.ChromeOptions()
    options.binary_location = chromium
    root = hasattr(os, "geteuid") and os.geteuid() == 0
    for flag in [*FLAGS.split(), "disable-sync", "window-size=1280,1000", *["no-sandbox"] * root]:
        options.add_argument(f"--{flag}")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(chromedriver)) as driver:
        yield driver


@pytest.fixture(scope="class")
def show(driver, tmp_path_factory):
    return lambda result: Page(driver, result, tmp_path_factory.mktemp("report") / "report.html")
