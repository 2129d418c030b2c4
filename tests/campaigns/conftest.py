from tests.campaigns.queues import lab  # noqa: F401
from tests.runs.conftest import RE, loop, store  # noqa: F401
