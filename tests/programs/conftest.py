import pytest

pytest.register_assert_rewrite("runs")


@pytest.fixture(autouse=True)
def in_empty_folder(folder):
    pass
