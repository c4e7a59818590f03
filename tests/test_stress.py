from benchmarks import stress


def test_a_slice_of_the_stress_run():
    counts = stress.run(range(400), [(50, 60)])
    assert counts["float64 converged"] > 200
    assert counts["float64 unconverged"] == counts["float64 WRONG"] == counts["float32 WRONG"] == 0
