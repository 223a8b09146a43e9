import pytest


@pytest.fixture(params=["threads", "cluster"])
def place(request):
    """The options that run a job on threads, and then on a cluster."""
    if request.param == "threads":
        return {}
    return {"scheduler": request.getfixturevalue("cluster").address}
