"""Several devices and several processes give what one device gives."""

import contextlib
import json
import os
import socket
import subprocess
import sys

import on_devices
import pytest


@pytest.fixture(scope="module")
def on_one_device():
    return on_devices.outcomes()


def launch(devices_each, *argument_lists):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices_each), "JAX_PLATFORMS": "cpu"}
    with contextlib.ExitStack() as stack:
        processes = []
        for arguments in argument_lists:
            command = [sys.executable, on_devices.__file__, *map(str, arguments)]
            process = subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True)
            processes.append(stack.enter_context(process))
            stack.callback(process.kill)
        outputs = [process.communicate(timeout=600)[0] for process in processes]
        assert [process.returncode for process in processes] == [0] * len(processes)
    return [json.loads(output.splitlines()[-1]) for output in outputs]


def assert_same_on_four(outcome, on_one_device):
    assert (outcome["devices"], outcome["particles a device"]) == (4, 100)
    for name in ("batch", "large"):
        assert outcome[name] == pytest.approx(on_one_device[name], rel=1e-5)


def test_four_devices(on_one_device):
    (outcome,) = launch(4, [])
    assert_same_on_four(outcome, on_one_device)


@pytest.mark.slow
def test_two_processes_of_two_devices_on_loopback(on_one_device):
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    for outcome in launch(2, [address, 2, 0], [address, 2, 1]):
        assert_same_on_four(outcome, on_one_device)
