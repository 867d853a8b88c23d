import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=int(os.environ.get("SITR_EXAMPLES", 120)),
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def trials():
    """The folder of real trials, which are other people's data and are not distributed here."""
    if not os.environ.get("SITR_TRIALS"):
        pytest.skip("set SITR_TRIALS to the folder of real trials")
    return Path(os.environ["SITR_TRIALS"])
