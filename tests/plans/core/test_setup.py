"""A calibration holds only for the objective and the instruments that it was measured with."""

import pytest

from mbws_bluesky import plans
from mbws_bluesky.drivers import read_rig
from mbws_bluesky.files import read_calibration, write_calibration
from mbws_bluesky.optics import Calibration, Optics, compute_wavefront, slm_pattern
from mbws_bluesky.simulation import rough_surface
from tests.bench import ROOT, SMALL

SURFACE = rough_surface(0, 30, width=200)
#: A simulated scanner that takes a key on which the field's size depends.
SCANNER = """
from mbws_bluesky.drivers._simulated import SimulatedScanner

class Galvos(SimulatedScanner):
    def __init__(self, world, field_volts: float = 5.0):
        super().__init__(world=world)
"""


def rig_file(folder, optics="", scanner=""):
    (folder / "galvos.py").write_text(SCANNER)
    others = "pmt", "laser", "piezo", "slm", "stage", "holder"
    (folder / "kept.toml").write_text(
        f'format = 1\n[optics]\n{optics}\n[scanner]\ndriver = "galvos.py:Galvos"\n{scanner}\n'
        + "".join(f'[{name}]\ndriver = "simulated"\n' for name in others)
    )
    return folder / "kept.toml"


def test_a_changed_rig_that_keeps_its_name_is_refused(make_bench, tmp_path, capsys):
    def session(**changes):
        return make_bench(rig_file(tmp_path, **changes), calibrated=False)

    first = make_bench(rig_file(tmp_path))
    found = first.run(plans.calibrate, parts=["G"], skip=["check"])
    write_calibration(tmp_path / "new.toml", found)
    write_calibration(tmp_path / "old.toml", Calibration(**found.to_dict()))  # it has only the uid
    files = [read_calibration(tmp_path / name) for name in ("new.toml", "old.toml")]
    assert [bool(file.setup) for file in files] == [True, False]

    for changes, reason in [
        ({"optics": "numerical_aperture = 0.7"}, "numerical_aperture was 0.8 and is now 0.7"),
        ({"scanner": "field_volts = 4"}, "scanner_field_volts was 5.0 and is now 4.0"),
    ]:
        changed = session(**changes)
        for given in (None, found.uid, found.to_dict(), *files):
            with pytest.raises(ValueError, match=reason):
                changed.run(plans.model_stack, [50], model=SURFACE, calibration=given, **SMALL)
        with pytest.raises(ValueError, match=reason):
            changed.run(plans.survey)
        assert not changed.documents
        changed.run(plans.z_stack, 30, 32, 2)  # it can do without, and must not take its scale
        assert "calibration" not in changed.db[-1].start
        assert reason in capsys.readouterr().out

    same = session(optics="n_sample = 1.38\nn_immersion = 1.333", scanner="field_volts = 5")
    same.run(plans.model_stack, [50], model=SURFACE, **SMALL)
    assert same.db[-1].start["calibration_uid"] == found.uid
    same.run(plans.refine, 50, model=SURFACE, zernikes=[5], passes=1, keep=True, frames=3)
    with pytest.raises(ValueError, match="field_volts"):
        session(scanner="field_volts = 4").run(plans.survey)


def test_a_pattern_for_another_objective_is_refused():
    calibration = read_calibration(ROOT / "tests/data/calibration-format-3.toml")
    with pytest.raises(ValueError, match=r"was 0\.8 and is now 0\.7"):
        slm_pattern(compute_wavefront(SURFACE, (0, 0, 80), Optics(0.804, 0.7)), calibration)


def test_an_slms_table_is_known_by_its_contents_and_not_its_place(tmp_path):
    def setup(name, contents):
        (tmp_path / name).write_text(contents)
        slm = f'[slm]\ndriver = "slmsuite"\nmodel = "screen"\nlut = "{name}"\n'
        others = (f'[{n}]\ndriver = "simulated"\n' for n in ("scanner", "pmt", "laser", "piezo"))
        (tmp_path / "rig.toml").write_text(f"format = 1\n{slm}{''.join(others)}")
        return read_rig(tmp_path / "rig.toml").setup

    assert setup("a.lut", "1") == setup("b.lut", "1") != setup("a.lut", "2")
