from coco.scaling.pod_size import PodSize, PodSizer


def test_a_shared_core_grows_at_once_and_shrinks_after_a_while():
    sizer, seen = PodSizer(30), []
    loads = [0.01] * 40 + [0.3, 0.32, 0.28] * 20 + [0.01] * 20 + [None] * 50 + [0.01] * 40
    for second, used in enumerate(loads):
        sizer.step(second, {"core": 0.05}, {} if used is None else {"core": used})
        if not seen or seen[-1][1] != sizer.sizes["core"]:
            seen.append((second, sizer.sizes["core"]))
    small = PodSize(50, 200)
    assert seen == [(0, PodSize(50, 1000)), (30, small), (40, PodSize(360, 720)), (200, small)]
