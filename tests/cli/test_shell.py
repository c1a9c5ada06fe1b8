from tests.bench import mbws

TYPED = """\
print(np.pi > 3, plt.__name__, bp.__name__, bps.__name__)
%mov piezo 12.5 scanner.pixels 8
%wa
%ct
"""
WITHOUT_QT = """\
import sys; sys.modules["matplotlib.backends.qt_compat"] = None
%matplotlib qt
from mbws_bluesky.callbacks import LiveView
RE.subscribe(LiveView())
RE(bp.count([microscope]))
print("The run was a", db[-1].stop["exit_status"])
"""


def test_the_shell_has_the_usual_names_and_magics(tmp_path):
    printed = mbws("shell", cwd=tmp_path, input=TYPED).stdout
    assert "True matplotlib.pyplot bluesky.plans bluesky.plan_stubs" in printed
    assert all(word in printed for word in ("Positioner", "12.5", "stage_x", "scanner_mean"))


def test_plans_work_after_asking_for_a_qt_that_is_missing(tmp_path):
    done = mbws("shell", cwd=tmp_path, input=WITHOUT_QT)
    assert "The run was a success" in done.stdout
    assert 'Qt is missing. Run `pip install ".[live]"`' in done.stderr
