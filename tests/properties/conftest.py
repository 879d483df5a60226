import pytest

# These combine two lines of the table, and compile for long. They wait for `make test-long`.
SLOW = (
    "frailties",
    "discrete_hazard, frailty",
    "parametric, frailty",
    "fine_gray, steps",
    "cause_specific, steps",
)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        name = item.callspec.params.get("name") if hasattr(item, "callspec") else None
        if item.path.parent.name == "properties" and name in SLOW:
            item.add_marker(pytest.mark.long)
