import contextlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

from mbws_bluesky import plans
from mbws_bluesky.store import open_store, run_status
from tests.bench import ROOT
from tests.ioc.loopback import free_port
from tests.ioc.running import wait_until

queueserver = pytest.importorskip("bluesky_queueserver")
BIN = Path(sys.executable).parent
ARGUMENTS = {
    "calibrate": ([], {"zoom": 10}),
    "compare": ([[50, 100]], {"algorithm": "auto", "gain": [1, 2]}),
    "feedback": ([120], {"algorithm": {"name": "dash", "modes": 21}, "signal": "sharpness"}),
    "hadamard_feedback": ([120], {"passes": 2}),
    "measure_lag": ([], {}),
    "model_stack": ([[50, 100.5]], {"model": "0a1b2c3d", "method": "wpm", "md": {"a": 1}}),
    "paper_experiment": ([], {}),
    "refine": ([300], {"zernikes": [5, 6], "keep": True}),
    "survey": ([], {"center": 30}),
    "wide_field": ([250], {"power": 30}),
    "before_and_after": ([[50, 80]], {"frames": 3}),
    "time_lapse": ([[[0, 0, 50], [5, 5, 80]], 10, 30], {"detectors": ["piezo"]}),
    "correct_at": ([120], {"x": 3}),
    "fit_model": ([[200, 300]], {"fit": ["index"]}),
    "register": ([], {}),
    "troubleshoot": ([200], {}),
    "take_frame": ([], {}),
    "take_substack": ([5, 1.0], {}),
    "z_stack": ([10, 20, 3], {"average": 2}),
}


def item(name):
    args, kwargs = ARGUMENTS[name]
    return {"item_type": "plan", "name": name, "args": ["microscope", *args], "kwargs": kwargs}


def test_every_plan_is_listed_and_validates(tmp_path):
    script = "--startup-script", ROOT / "profiles/startup.py", "--file-dir", tmp_path
    subprocess.run([BIN / "qserver-list-plans-devices", *script], cwd=tmp_path, check=True)
    allowed_plans, allowed_devices = queueserver.manager.profile_ops.load_allowed_plans_and_devices(
        path_existing_plans_and_devices=str(tmp_path / "existing_plans_and_devices.yaml"),
        path_user_group_permissions=str(ROOT / "profiles/user_group_permissions.yaml"),
    )
    allowed = {
        "allowed_plans": allowed_plans["primary"],
        "allowed_devices": allowed_devices["primary"],
    }
    assert {"microscope", "piezo"} <= allowed_devices["primary"].keys()
    assert sorted(ARGUMENTS) == sorted(set(plans.__all__) - {"imaging_plan"})
    for name in ARGUMENTS:
        assert queueserver.validate_plan(item(name), **allowed) == (True, "")
    assert not queueserver.validate_plan(item("z_stack") | {"kwargs": {"speed": 2}}, **allowed)[0]


@contextlib.contextmanager
def running(*command, **options):
    process = psutil.Popen([str(word) for word in command], **options)
    try:
        yield
    finally:
        for member in [*process.children(recursive=True), process]:
            with contextlib.suppress(psutil.NoSuchProcess):
                member.kill()
        process.wait()


@pytest.mark.skipif(not shutil.which("redis-server"), reason="redis-server is not installed")
def test_a_plan_runs_through_a_real_manager(tmp_path):
    redis_port, control, info = free_port(), *(f"tcp://127.0.0.1:{free_port()}" for _ in range(2))
    redis = "redis-server", "--bind", "127.0.0.1", "--port", redis_port, "--save", ""
    manager = [BIN / "start-re-manager", "--redis-addr", f"127.0.0.1:{redis_port}"]
    manager += ["--zmq-control-addr", control, "--zmq-info-addr", info]
    manager += ["--startup-script", ROOT / "profiles/startup.py"]
    manager += ["--user-group-permissions", ROOT / "profiles/user_group_permissions.yaml"]
    manager += ["--existing-plans-devices", tmp_path / "existing.yaml"]

    def ask(method, **params):
        reply, _ = queueserver.manager.comms.zmq_single_request(
            method, params, zmq_server_address=control
        )
        return reply or {}

    environment = os.environ | {"MBWS_STORE": str(tmp_path / "store")}
    with running(*redis, cwd=tmp_path), running(*manager, cwd=tmp_path, env=environment):
        wait_until(lambda: ask("status").get("manager_state") == "idle", 120)
        assert ask("environment_open")["success"]
        wait_until(lambda: ask("status").get("worker_environment_state") == "idle", 120)
        add = {"item": item("z_stack"), "user": "test", "user_group": "primary"}
        wait_until(lambda: ask("queue_item_add", **add).get("success"), 30)
        wait_until(lambda: ask("queue_start").get("success"), 30)
        wait_until(lambda: ask("status").get("items_in_history") == 1, 60)
        result = ask("history_get")["items"][0]["result"]
    assert result["exit_status"] == "completed", result
    run = open_store(tmp_path / "store")[result["run_uids"][0]]
    assert run_status(run) == "success"
    assert run.table()["piezo"].tolist() == [10, 15, 20]
