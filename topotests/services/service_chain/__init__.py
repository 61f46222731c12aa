import pytest

pytest.register_assert_rewrite("topotests.services.service_chain.topology")
