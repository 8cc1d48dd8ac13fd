"""What the tests of real cores share."""


def reordered(pool):
    stages = (stage for report in pool.chains().values() for stage in report.stages.values())
    return sum(stage.events.get("reordered", 0) for stage in stages)
