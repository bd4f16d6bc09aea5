import functools

import pytest

from tests.browser import harness


@pytest.fixture(scope="session")
def browser():
    if harness.find_chromium() is None:
        pytest.skip("install Chromium, or name its program in CHROMIUM")
    with harness.chromium() as launched:
        yield launched


@pytest.fixture(scope="session")
def lab(browser, tmp_path_factory):
    """JupyterLab's address and its work folder."""
    folder = tmp_path_factory.mktemp("lab")
    with harness.jupyterlab(folder) as url:
        yield url, folder


@pytest.fixture
def visit(browser):
    """A browser tab, which must end with no request to the outside and no script error."""
    tab = harness.Visit(browser)
    yield tab
    tab.close()
    assert tab.outside == []
    assert [error for error in tab.errors if "/static/lab/" not in error] == []


@pytest.fixture
def run(visit, lab):
    """Run these cells in a new notebook."""
    return functools.partial(visit.notebook, *lab)
