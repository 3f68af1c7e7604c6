import numpy as np
import pytest
from scipy import stats

from rids_torch.stats import t_pvalue


@pytest.mark.parametrize("df", [2, 99.9, 100, 2500, 1e12, np.inf, np.array([3, 100, 1e4, np.nan])])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_p_values_are_those_of_students_t_on_both_sides_of_the_series_limits(df, dtype):
    t = np.append(np.linspace(-8, 8, 321), [30, np.inf, np.nan]).astype(dtype)[:, None].repeat(4, axis=1)
    np.testing.assert_allclose(t_pvalue(t, df), 2 * stats.t.sf(np.abs(t).astype(float), df), rtol=1e-9)
