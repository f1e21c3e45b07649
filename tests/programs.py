"""Programs from outside Python that some tests need."""

import os
import shutil

import pytest


def program(name):
    """Its path. Without it the test is skipped, but in CI it fails."""
    if path := shutil.which(name) or shutil.which(name, path="/usr/sbin"):
        return path
    give_up = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
    return give_up(f"{name} is not installed")
