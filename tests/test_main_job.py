"""The whole job on a real recording, seen by a subscriber that shares no code with bmsd."""

import json
import shutil
import subprocess

import numpy as np
from scipy.io import loadmat

from tests.support import Daemon, Subscriber, require, wait_for


def test_a_replayed_drive_cycle_reaches_mosquitto_sub_within_one_point(tmp_path, data_dir, broker):
    require(shutil.which("mosquitto_sub"), "mosquitto_sub is not installed")
    (log,) = data_dir.glob("panasonic-18650pf/25degC/test/*US06*.mat")
    config = f"""
        name = "us06"
        [battery]
        cell = "panasonic-18650pf"
        [source]
        driver = "replay"
        path = "{log}"
        speed = 400
        [estimator]
        soc0 = 0.5
        [mqtt]
        port = {broker.port}
        interval_s = 0.02
    """
    received = tmp_path / "received"
    with received.open("w") as file, Subscriber(broker.port, "bmsd/us06/availability") as observer:
        observer.publish("bmsd/us06/ready", "yes", retain=True)
        listener = subprocess.Popen(
            ["mosquitto_sub", "-h", "127.0.0.1", "-p", str(broker.port), "-v", "-t", "bmsd/us06/#"],
            stdout=file,
        )
        try:
            wait_for(lambda: "ready" in received.read_text())
            with Daemon(tmp_path, config) as daemon:
                assert daemon.process.wait(200) == 0
            wait_for(lambda: received.read_text().endswith("availability offline\n"))
        finally:
            listener.kill()
            listener.wait()

    lines = [line.split(" ", 1) for line in received.read_text().splitlines()]
    states = [json.loads(payload) for topic, payload in lines if topic.endswith("/state")]
    socs = [float(payload) for topic, payload in lines if topic.endswith("/soc")]
    assert len(states) > 100
    np.testing.assert_allclose(socs, [state["soc"] for state in states], atol=1e-6)
    for state in states:
        covariance = np.array(state["covariance"])
        assert covariance.shape == (len(state["state_names"]),) * 2
        assert np.sqrt(covariance[0, 0]) == state["soc_sigma"]

    measured = loadmat(log, squeeze_me=True, struct_as_record=False)["meas"]
    times_s = [state["sample_time_s"] for state in states]
    assert times_s[-1] > measured.Time[-1] - 1
    reference = 1 + np.interp(times_s, measured.Time, measured.Ah - measured.Ah[0]) / 2.9
    assert np.mean(np.abs(socs - reference)) < 0.01
