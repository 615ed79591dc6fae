from tests.cli.conftest import stderr_apart  # noqa: F401
