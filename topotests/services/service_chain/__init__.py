import pytest

pytest.register_assert_rewrite("topotests.service_chain.topology")
