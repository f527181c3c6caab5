"""The README's picture: one RTK solution from raw and from cleaned observations."""

import numpy as np
from matplotlib.figure import Figure

_FIXED, _FLOAT, _BLACKOUT = "#1667b1", "#d9730d", "#e4e4e4"


def draw(path, title, solutions):
    figure = Figure(figsize=(9, 4.8), dpi=130, layout="constrained")
    figure.suptitle(title, x=0.01, ha="left", fontsize=11)
    panels = figure.subplots(len(solutions), sharex=True, sharey=True)
    for axes, (name, solution) in zip(panels, solutions.items(), strict=True):
        minutes = solution.time_s / 60
        for number, gap in enumerate(np.flatnonzero(np.diff(solution.time_s) > 5)):
            axes.axvspan(*minutes[gap : gap + 2], color=_BLACKOUT, lw=0, label=None if number else "blackout")
        for chosen, colour, label in ((solution.fixed, _FIXED, "fixed"), (~solution.fixed, _FLOAT, "float")):
            axes.semilogy(minutes[chosen], solution.error_m[chosen], ".", ms=3, color=colour, label=label)
        axes.set_title(
            f"{name}: rightly fixed {int(solution.fix_rate * 100)} % of the time", loc="left", fontsize=10
        )
        axes.set(ylabel="3D error", ylim=(5e-4, 200), xlim=(0, minutes[-1]))
        axes.set_yticks([0.001, 0.01, 0.1, 1, 10, 100], ["1 mm", "1 cm", "10 cm", "1 m", "10 m", "100 m"])
        axes.minorticks_off()
        axes.grid(axis="y", color="#eeeeee")
        axes.spines[["top", "right"]].set_visible(False)
    panels[-1].set_xlabel("minutes")
    panels[-1].legend(loc="upper right", ncols=3, markerscale=3, framealpha=1, edgecolor="white")
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path)
