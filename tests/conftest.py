import pytest
from hypothesis import settings

import tests.ioc.loopback  # noqa: F401 - before ophyd, to keep Channel Access on loopback
from tests.bench import Bench

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


@pytest.fixture
def make_bench(tmp_path):
    """Makes simulated microscopes, each with a RunEngine, on one store."""
    benches = []

    def make(rig=None, **options):
        benches.append(Bench(tmp_path / "store", rig, **options))
        return benches[-1]

    yield make
    for bench in benches:
        bench.close()


@pytest.fixture
def bench(make_bench):
    return make_bench()
