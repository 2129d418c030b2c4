from tests.runs.conftest import RE, loop, store  # noqa: F401
