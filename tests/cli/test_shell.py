from tests.bench import mbws

TYPED = """\
print(np.pi > 3, plt.__name__, bp.__name__, bps.__name__)
%mov piezo 12.5 scanner.pixels 8
%wa
%ct
"""


def test_the_shell_has_the_usual_names_and_magics(tmp_path):
    printed = mbws("shell", cwd=tmp_path, input=TYPED).stdout
    assert "True matplotlib.pyplot bluesky.plans bluesky.plan_stubs" in printed
    assert all(word in printed for word in ("Positioner", "12.5", "stage_x", "scanner_mean"))
