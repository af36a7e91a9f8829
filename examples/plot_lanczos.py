"""Draw the README's picture: Lanczos loses orthogonality with no small angle, and ghosts follow.

python examples/plot_lanczos.py docs/images/lanczos.png
"""

import sys

import numpy as np
from matplotlib.figure import Figure

import krylovcond as kc
from krylovcond.methods import gallery, lanczos

monitor = kc.Monitor(orthogonality="exact")
for reorthogonalize in ("none", "full"):
    lanczos(gallery.strakos(), np.ones(48), 46, reorthogonalize=reorthogonalize, monitor=monitor)
plain, full = monitor.traces

figure = Figure((13, 4.3), layout="constrained")
steps, heat_map, ritz = figure.subplots(1, 3, width_ratios=[1.3, 1, 1.1])
plain.plot(steps, label="plain")
full.plot(steps, label="reorthogonalized")
steps.set_title("Lanczos on the Strakoš matrix")
plain.plot(heat_map, kind="orthogonality", label="The plain run's basis")
plain.plot(ritz, kind="ritz", label="plain").set_title("Its ghost eigenvalues")
for ax in (steps, ritz):
    ax.get_legend().remove()
figure.legend(loc="outside lower center", ncols=4, frameon=False)
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "lanczos.png", dpi=110, metadata={"Software": None})
