import os
from pathlib import Path

import mne
import pytest
import xarray as xr
from hypothesis import HealthCheck, settings

settings.register_profile(
    "quick",
    derandomize=True,
    max_examples=25,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")
mne.set_log_level("warning")

if "PYTEST_XDIST_WORKER" in os.environ:
    # Test processes already fill the cores; spinning BLAS threads would slow them many times over.
    from threadpoolctl import threadpool_limits

    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    threadpool_limits(1)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    report = yield
    if report.skipped and os.environ.get("CI"):
        report.outcome = "failed"
        report.longrepr = f"In CI a skip is a failure: {report.longrepr}"
    return report


@pytest.fixture(scope="session")
def recordings():
    """The folder of real recordings."""
    folder = os.environ.get("EEGWIDGETS_TEST_DATA")
    if not folder:
        pytest.skip("set EEGWIDGETS_TEST_DATA to the folder of real recordings")
    return Path(folder).resolve()


@pytest.fixture
def assert_reopens(tmp_path):
    """Assert that a result has units throughout, and that netCDF keeps all of it."""

    def check(result):
        assert result.attrs["format_version"] == 1
        assert all("units" in variable.attrs for variable in result.data_vars.values())
        result.to_netcdf(tmp_path / "result.nc")
        xr.testing.assert_identical(xr.load_dataset(tmp_path / "result.nc"), result)

    return check
