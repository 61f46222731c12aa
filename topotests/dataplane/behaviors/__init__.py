import pytest

pytest.register_assert_rewrite("topotests.behaviors.topology")
