import pytest

pytest.register_assert_rewrite("topotests.lib._shared.behaviors.topology")
