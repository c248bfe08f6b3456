from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def deploy():
    return Path(__file__).parents[2] / "deploy"


@pytest.fixture(scope="session")
def operations_page(deploy):
    return (deploy.parent / "docs" / "guides" / "operations.md").read_text()
