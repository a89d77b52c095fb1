"""The banded linear algebra of a Gauss-Newton step, as three sweeps over the slots.

In a slot, the linearized equations give the step in its nodes ``w`` from the step ``x`` at its left end,
the step ``θ`` in the parameters, and the step in its standardized process noise ``ε``:

    w = T (ε, x, θ, 1)

Eliminating ``ε`` rather than ``w`` is the same banded Cholesky factorization in other variables. It stays
well conditioned as the process noise vanishes, and its determinant already holds log Z (docs/method.md).
All matrices have their columns in the order (ε or w, x, θ, 1). ``transfers`` holds the rows of T, and
``pivots`` the rows of the factor: a pivot on the diagonal, and to its right its row divided by it.
"""

from __future__ import annotations

import numpy as np

from ..arrays import Bools, Floats, Ints
from ..kernels import LANES, add_product, add_row, clear, expect_short_loops, kernel, set_row
from ..paths.piecewise import DEGREE, GAUSS_SLOPES, GAUSS_VALUES, GAUSS_WEIGHTS

_READINGS_AT_ONCE = 32


@kernel
def measure_defects(widths: Floats, paths: Floats, dynamics: Floats, defects: Floats) -> None:
    """``x' − f`` at the Gauss points, weighted so that its squares sum to the integral of its square."""
    expect_short_loops()
    for member in range(len(paths)):
        for slot in range(len(widths)):
            h, first = widths[slot], slot * DEGREE
            for point in range(DEGREE):
                weight = np.sqrt(GAUSS_WEIGHTS[point] / h)
                for i in range(paths.shape[2]):
                    rise = -h * dynamics[member, first + point, i, 0]
                    for node in range(DEGREE):
                        rise += GAUSS_SLOPES[point, node + 1] * (
                            paths[member, first + node, i] - paths[member, first - 1, i]
                        )
                    defects[member, first + point, i] = weight * rise if h > 0 else 0.0


@kernel
def eliminate(
    widths: Floats,
    offsets: Ints,
    weights: Floats,
    scales: Floats,
    process: Floats,
    dynamics: Floats,
    starts: Floats,
    forcing: Floats,
    held: Floats,
    outputs: Floats,
    residuals: Floats,
    gains: Floats,
    transfers: Floats,
    pivots: Floats,
    reduced: Floats,
    log_determinants: Floats,
) -> None:
    """Sweep backward, leaving in ``reduced`` the quadratic form in (θ, 1) with the path eliminated.

    ``forcing`` is the ε that the path has now, and ``held`` the ε about which to expand. The result does
    not depend on that choice, but its rounding does. In an opening slot, ε is the free initial states;
    ``starts[..., 0]`` is the slope of each state in its own, and the rest of ``starts`` is its jet.
    """
    expect_short_loops()
    n_slots, d, k = len(widths), len(scales), reduced.shape[1] - 1
    n = DEGREE * d
    size, width = n + d + k + 1, transfers.shape[1]
    last = size - 1
    left, right = np.empty((n, (n + LANES - 1) // LANES * LANES)), np.empty((n, width))
    form, half, whole = np.empty((width, width)), np.empty((width, width)), np.empty((width, width))
    change, rows = np.empty((size, width)), np.empty((_READINGS_AT_ONCE, width))
    order, unit = np.empty(n, np.intp), np.empty(n)
    clear(rows)
    clear(change)  # of variables: T above an identity
    for i in range(n, size):
        change[i, i] = 1.0
    for i in range(n):
        unit[i] = 1 / scales[i % d]  # pivots are compared free of units

    for member in range(len(process)):
        clear(whole)
        experiment, log_determinant, product = starts.shape[1], 0.0, 1.0
        for slot in range(n_slots - 1, -1, -1):
            h, base, first = widths[slot], (member * n_slots + slot) * n, slot * DEGREE

            # The slot's transfer T, by Gauss-Jordan elimination of its collocation equations.
            clear(left)
            clear(right)
            experiment -= h == 0
            for point in range(DEGREE):
                root = np.sqrt(h / GAUSS_WEIGHTS[point])
                for i in range(d):
                    r = point * d + i
                    order[r] = r
                    if h == 0:
                        left[r, r] = 1.0
                        right[r, n - d + i] = starts[member, experiment, i, 0]
                        for j in range(k):
                            right[r, n + d + j] = starts[member, experiment, i, 1 + d + j]
                        continue
                    for j in range(d):
                        slope, same = h * dynamics[member, first + point, i, 1 + j], 1.0 * (i == j)
                        right[r, n + j] = GAUSS_VALUES[point, 0] * slope - GAUSS_SLOPES[point, 0] * same
                        for node in range(1, DEGREE + 1):
                            left[r, (node - 1) * d + j] = (
                                GAUSS_SLOPES[point, node] * same - GAUSS_VALUES[point, node] * slope
                            )
                    for j in range(k):
                        right[r, n + d + j] = h * dynamics[member, first + point, i, 1 + d + j]
                    right[r, r] = root * process[member, i]
                    right[r, last] = right[r, r] * (held[member, first + point, i] - forcing[member, first + point, i])
            for i in range(n if h > 0 else 0):
                best, largest = i, 4 * abs(left[order[i], i]) * unit[order[i]]
                for j in range(i + 1, n):
                    if abs(left[order[j], i]) * unit[order[j]] > largest:
                        best, largest = j, abs(left[order[j], i]) * unit[order[j]]
                chosen = order[best]
                order[best], order[i] = order[i], chosen
                inverse = -1 / left[chosen, i]
                for j in range(n):
                    factor = left[j, i] * inverse
                    if j != chosen and factor != 0:
                        add_row(left, j, factor, left, chosen)
                        add_row(right, j, factor, right, chosen)
            for i in range(n):
                set_row(change, i, 1 / left[order[i], i], right, order[i])
                set_row(transfers, base + i, 1.0, change, i)

            # The quadratic form in (w, x, θ, 1): all later slots, then this slot's readings.
            clear(form)
            for i in range(n, size):
                for j in range(i, size):
                    a, b = i - d if i < n + d else i, j - d if j < n + d else j
                    form[a, b] = form[b, a] = whole[i, j]
            count = 0
            for station in range(offsets[slot], offsets[slot + 1]):
                for output in range(gains.shape[2]):
                    gain = gains[member, station, output]
                    if gain == 0:
                        continue
                    for j in range(d):
                        slope = gain * outputs[member, station, output, 1 + j]
                        rows[count, n + j] = slope * weights[station, 0]
                        for node in range(DEGREE):
                            rows[count, node * d + j] = slope * weights[station, node + 1]
                    for j in range(k):
                        rows[count, n + d + j] = gain * outputs[member, station, output, 1 + d + j]
                    rows[count, last] = residuals[member, station, output]
                    count += 1
                    if count == _READINGS_AT_ONCE:
                        add_product(form, 0, size, rows, 0, rows, 0, count)
                        count = 0
            add_product(form, 0, size, rows, 0, rows, 0, count)

            # The same form in (ε, x, θ, 1), with the prior of ε.
            clear(half)
            clear(whole)
            add_product(half, 0, size, form, 0, change, 0, size)
            add_product(whole, 0, size, change, 0, half, 0, size)
            for point in range(DEGREE):
                for i in range(d):
                    r, now = point * d + i, held[member, first + point, i]
                    whole[r, r] += 1.0
                    whole[r, last] += now
                    whole[last, last] += now * now

            # Eliminate ε. Only the upper triangle is read.
            for i in range(n):
                pivot = 1.0 if whole[i, i] < 1 else whole[i, i]  # less can only be rounding
                set_row(pivots, base + i, 1 / pivot, whole, i)
                set_row(half, 0, -1.0, whole, i)
                add_product(whole, i + 1, size, half, 0, pivots, base + i, 1)
                pivots[base + i, i] = pivot
                product *= pivot
                if product > 1e150:
                    log_determinant += np.log(product)
                    product = 1.0

        log_determinants[member] = log_determinant + np.log(product)
        for i in range(k + 1):
            for j in range(i, k + 1):
                reduced[member, i, j] = reduced[member, j, i] = whole[n + d + i, n + d + j]


@kernel
def substitute(
    transfers: Floats,
    pivots: Floats,
    owners: Ints,
    borders: Floats,
    noise: Floats,
    path_steps: Floats,
    forcing_steps: Floats,
) -> None:
    """Sweep forward from each row (θ, 1) of ``borders``, through the factor of the member that owns it.

    With standard normal ``noise`` the result is a draw; with an empty array it is the mean.
    """
    expect_short_loops()
    d = path_steps.shape[2]
    n, n_slots = DEGREE * d, path_steps.shape[1] // DEGREE
    size = n + d + borders.shape[1]
    column = np.empty(size)
    for draw in range(len(owners)):
        for j in range(n, size):
            column[j] = borders[draw, j - n - d] if j >= n + d else 0.0
        for slot in range(n_slots):
            base = (owners[draw] * n_slots + slot) * n
            for i in range(n - 1, -1, -1):
                total = noise[draw, slot * n + i] / np.sqrt(pivots[base + i, i]) if len(noise) else 0.0
                for j in range(size - 1, i, -1):
                    total -= pivots[base + i, j] * column[j]
                column[i] = total
            for node in range(DEGREE):
                for i in range(d):
                    total = 0.0
                    for j in range(size):
                        total += transfers[base + node * d + i, j] * column[j]
                    path_steps[draw, slot * DEGREE + node, i] = total
                    forcing_steps[draw, slot * DEGREE + node, i] = column[node * d + i]
            for i in range(d):
                column[n + i] = path_steps[draw, slot * DEGREE + DEGREE - 1, i]


@kernel
def propagate(
    widths: Floats,
    transfers: Floats,
    pivots: Floats,
    parameter_covariances: Floats,
    offsets: Ints,
    weights: Floats,
    outputs: Floats,
    used: Bools,
    process_leverage: Floats,
    output_variances: Floats,
    state_covariances: Floats,
) -> None:
    """Sweep forward through the selected inverse (Takahashi's recursion).

    Sums into ``process_leverage`` the share of each state's ε that the readings determine. At the stations
    it sums ``output_variances`` from the jets ``outputs`` and fills ``state_covariances``, unless they are
    empty. ``used`` marks the states and parameters that those need.
    """
    expect_short_loops()
    n_slots, d, k = len(widths), process_leverage.shape[1], parameter_covariances.shape[1]
    n = DEGREE * d
    size, width = n + d + k, transfers.shape[1]
    inner, half, outer = np.empty((width, width)), np.empty((width, width)), np.empty((width, width))
    change, block = np.empty((size, width)), np.empty((DEGREE + 1, DEGREE + 1))
    clear(change)  # of variables, transposed
    for i in range(n, size):
        change[i, i] = 1.0

    for member in range(len(process_leverage)):
        clear(outer)
        for i in range(k):
            for j in range(k):
                outer[n + d + i, n + d + j] = parameter_covariances[member, i, j]
        for slot in range(n_slots):
            base = (member * n_slots + slot) * n

            # The covariance of (ε, x, θ).
            clear(inner)
            for i in range(n, size):
                for j in range(i, size):
                    inner[i, j] = inner[j, i] = outer[i - d if i < n + d else i, j - d if j < n + d else j]
            for i in range(n - 1, -1, -1):
                for j in range(i + 1, size):
                    add_row(inner, i, -pivots[base + i, j], inner, j)
                variance = 1 / pivots[base + i, i]
                for j in range(i + 1, size):
                    inner[j, i] = inner[i, j]
                    variance -= pivots[base + i, j] * inner[i, j]
                inner[i, i] = variance
                if widths[slot] > 0:
                    process_leverage[member, i % d] += 1 - variance

            # The covariance of (w, x, θ).
            for i in range(n):
                for j in range(size):
                    change[j, i] = transfers[base + i, j]
            clear(half)
            clear(outer)
            add_product(half, 0, size, inner, 0, change, 0, size)
            add_product(outer, 0, size, change, 0, half, 0, size)

            # At a station, one pair of states or parameters at a time.
            stations = range(np.uintp(offsets[slot]), np.uintp(offsets[slot + 1]))
            for i in range(d + k):
                for j in range(i + 1):
                    if not (used[i] and used[j]):
                        continue
                    for a in range(DEGREE + 1):
                        for b in range(DEGREE + 1):  # a parameter is the same at every node
                            row, column = (
                                (a - 1) * d + i if a and i < d else n + i,
                                (b - 1) * d + j if b and j < d else n + j,
                            )
                            block[a, b] = outer[row, column]
                    for station in stations:
                        w0, w1, w2, w3 = (
                            weights[station, 0],
                            weights[station, 1],
                            weights[station, 2],
                            weights[station, 3],
                        )
                        entry = 0.0
                        for a in range(DEGREE + 1):
                            entry += weights[station, a] * (
                                w0 * block[a, 0] + w1 * block[a, 1] + w2 * block[a, 2] + w3 * block[a, 3]
                            )
                        for output in range(output_variances.shape[2]):
                            slopes = outputs[member, station, output, 1 + i] * outputs[member, station, output, 1 + j]
                            output_variances[member, station, output] += (1 if i == j else 2) * slopes * entry
                        if state_covariances.shape[2]:
                            state_covariances[member, station, i, j] = state_covariances[member, station, j, i] = entry
