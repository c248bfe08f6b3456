import matplotlib
import numpy as np

from streamvol.analysis.report.document import Layer, Plot
from streamvol.analysis.report.drawing import NARROW, draw


def plot(label):
    x = np.geomspace(1, 1000, 5)
    return Plot("name", "", label, label, [Layer(label, x, x, "#000000")], "log", "log")


def test_dollar_signs_are_text_and_not_mathematics():
    assert rb"$\nosuchcommand$" in draw(plot(r"$\nosuchcommand$"), NARROW)


def test_the_users_matplotlib_settings_change_nothing():
    usual = draw(plot("a"), NARROW)
    with matplotlib.rc_context({"text.usetex": True, "axes.facecolor": "black"}):
        assert draw(plot("a"), NARROW) == usual
