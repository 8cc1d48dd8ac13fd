from coco.cli.views import solver_progress
from coco.placement.solver.time_limit import Progress
from testbed.cores import until


def test_a_long_solve_tells_how_it_goes(monkeypatch, capsys):
    monkeypatch.setattr(solver_progress, "_SECONDS", 0.01)
    with solver_progress.shown("default") as listener:
        listener(Progress("annealing", 850.5, 812.5))
        until(lambda: "best 850.5 MB/s, bound 812.5 MB/s" in capsys.readouterr().err)
