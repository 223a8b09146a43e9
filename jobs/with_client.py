"""top-names.toml through a Dask client: python jobs/with_client.py [SCHEDULER_ADDRESS]"""

import sys
from pathlib import Path

from distributed import Client

import distsketch

NAMES = Path(__file__).parent.parent / "data" / "babynames"
LOCAL = {"n_workers": 2, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}

if __name__ == "__main__":
    with Client(sys.argv[1]) if sys.argv[1:] else Client(**LOCAL):
        print(distsketch.top(NAMES, key="name", weight="births", where="decade>=1990", n=10))
