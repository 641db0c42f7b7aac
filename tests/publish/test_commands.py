import math
from unittest.mock import Mock, call

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bmsd.publish.commands import COMMANDS, obey


@pytest.mark.parametrize(
    ("command", "payload", "expected"),
    [
        ("charger", b"OFF", call.set_enabled(False)),
        ("charger", b" on\n", call.set_enabled(True)),
        ("soc_target", b"0.8", call.set_soc_target(0.8)),
        ("current_limit", b"2", call.set_current_limit(2.0)),
        ("soc", b"1", call.set_soc(1.0)),
        ("clear_faults", b"PRESS", call.clear_faults()),
    ],
)
def test_a_command_is_carried_out_and_answered(command, payload, expected):
    controls = Mock()
    assert obey(controls, command, payload).ok
    assert controls.mock_calls == [expected]


@pytest.mark.parametrize(
    ("command", "payload", "cause"),
    [
        ("charger", b"maybe", "neither ON nor OFF"),
        ("soc", b"nan", "not a number"),
        ("soc", b"\xff", "not a number"),
        ("soc", b"0" * 1000, "longer than"),
        ("clear_faults", b"", "empty"),
        ("soc_targt", b"0.5", "did you mean 'soc_target'"),
    ],
)
def test_a_bad_command_is_refused_with_its_cause(command, payload, cause):
    controls = Mock()
    reply = obey(controls, command, payload)
    assert not reply.ok
    assert cause in reply.message
    assert not controls.mock_calls


@given(st.sampled_from(sorted(COMMANDS)) | st.text(), st.binary(max_size=80))
def test_any_message_gets_a_reply_and_passes_on_only_finite_values(command, payload):
    controls = Mock()
    assert obey(controls, command, payload).ok == bool(controls.mock_calls)
    assert all(math.isfinite(value) for made in controls.mock_calls for value in made.args)
