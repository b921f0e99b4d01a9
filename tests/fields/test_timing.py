import numpy as np

from nfsense_core.fields.timing import TimeSeries, sample_series


def test_a_cubic_is_interpolated_exactly_and_never_into_a_gap():
    def cubic(t):
        return np.column_stack([t**3 - 4 * t, 2 - t * t])

    term_series = [TimeSeries(start, 0.5, cubic(start + 0.5 * np.arange(9))) for start in (-1.0, 5.0)]
    times = np.array([-1.1, -1.0, -0.9, 1.3, 3.0, 3.2, 4.9, 8.8, 9.1])
    values, covered = sample_series(term_series, times)
    assert times[~covered].tolist() == [-1.1, 3.2, 4.9, 9.1]
    np.testing.assert_allclose(values[covered], cubic(times[covered]), atol=1e-10)
