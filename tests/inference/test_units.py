import numpy as np
from helpers import close

from survformula.inference.influence import RowInfluence
from survformula.inference.units import Units

PHI = RowInfluence(np.array([1.0, -2.0, 3.0]))


def test_rows_add_their_squares():
    close(Units(None, np.ones(3), "row").variance(PHI), 1 + 4 + 9)


def test_a_row_of_frequency_k_is_k_units():
    counts, sampling = np.array([2.0, 1.0, 3.0]), np.array([0.5, 1.0, 2.0])
    close(Units(None, counts, "row", weights=counts * sampling).variance(PHI), 2 * 0.25 + 4 + 3 * 36)


def test_clusters_are_summed_before_they_are_squared():
    units = Units(np.array([0, 0, 1]), np.ones(2), "cluster", weights=np.array([1.0, 2.0, 1.0]), correction=2.0)
    close(units.variance(PHI), 2 * ((1 - 4) ** 2 + 3**2))


def test_scores_are_turned_into_influence():
    scores, inverse = np.array([[1.0, 0.0], [1.0, 2.0]]), np.array([[2.0, 1.0], [1.0, 3.0]])
    close(Units(None, np.ones(2), "row").variance(RowInfluence(scores, inverse)), inverse @ scores.T @ scores @ inverse)
