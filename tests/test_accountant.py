"""Logging, queries, edges and bad input. The numerics have tests of their own."""

import copy
import math
import random

import numpy as np
import pytest
import torch
from opacus.accountants import IAccountant, create_accountant
from scipy.stats import norm

from opacus_pld import Bounds, ConnectDotsAccountant, EpsilonDelta, Gaussian, Laplace

DELTA = 1e-5
ROW = (1.0, 0.01, 1000)
NAN = math.nan


def logged(*rows, **defaults):
    accountant = ConnectDotsAccountant(**defaults)
    accountant.history = list(rows)
    return accountant


def gaussian_delta(epsilon, shift):
    """The exact curve of one Gaussian release (Balle and Wang 2018)."""
    below = math.exp(epsilon + norm.logcdf(-shift / 2 - epsilon / shift))
    return norm.cdf(shift / 2 - epsilon / shift) - below


def test_opacus_creates_it_by_name():
    accountant = create_accountant("pld_dots")
    assert type(accountant) is ConnectDotsAccountant
    assert isinstance(accountant, IAccountant)
    assert accountant.mechanism() == "pld_dots"


def test_steps_are_run_length_encoded_and_counted():
    accountant = logged()
    for noise, rate in [(1, 0.1), (1, 0.1), (2, 0.1), (2, 0.2), (1, 0.1)]:
        accountant.step(noise_multiplier=noise, sample_rate=rate)
    assert accountant.history == [(1, 0.1, 2), (2, 0.1, 1), (2, 0.2, 1), (1, 0.1, 1)]
    assert len(accountant) == 5


@pytest.mark.parametrize("kind", [np.float32, np.float64, np.array, torch.tensor])
def test_step_logs_plain_numbers(kind):
    accountant = logged()
    for _ in range(2):
        accountant.step(noise_multiplier=kind(1.5), sample_rate=kind(0.25))
    assert accountant.history == [(1.5, 0.25, 2)]
    assert list(map(type, accountant.history[0])) == [float, float, int]


def test_step_reads_only_the_last_row():
    class Unwalkable(list):
        def __iter__(self):
            raise AssertionError("step must take constant time")

    accountant = logged()
    accountant.history = Unwalkable(["not a row", ROW])
    accountant.step(noise_multiplier=1.0, sample_rate=0.01)
    assert accountant.history == ["not a row", (1.0, 0.01, 1001)]


@pytest.mark.parametrize("history", [(ROW,), [list(ROW)], np.array([ROW])], ids=type)
def test_any_sequence_of_rows_is_a_history(history):
    accountant = logged()
    accountant.history = history
    assert accountant.get_epsilon(DELTA) == logged(ROW).get_epsilon(DELTA)
    accountant.step(noise_multiplier=1.0, sample_rate=0.01)
    assert accountant.history == [(1.0, 0.01, 1001)]


def test_equal_rows_are_merged_wherever_they_stand():
    apart = logged((1.0, 0.01, 400), (2.0, 0.1, 5), (1.0, 0.01, 600), (3.0, 0.5, 0))
    assert apart.get_epsilon_bounds(DELTA) == logged(ROW, (2.0, 0.1, 5)).get_epsilon_bounds(DELTA)


def test_a_changed_history_takes_effect_at_the_next_query():
    accountant = logged([1.0, 0.01, 1000])
    seen = {accountant.get_epsilon(DELTA)}
    for change in (
        lambda: accountant.history[0].__setitem__(2, 2000),
        lambda: accountant.history.append((2.0, 0.1, 50)),
        lambda: accountant.history.__setitem__(0, (0.9, 0.01, 10)),
        lambda: setattr(accountant, "history", [(3.0, 0.5, 7)]),
    ):
        change()
        epsilon = accountant.get_epsilon(DELTA)
        assert epsilon == logged(*accountant.history).get_epsilon(DELTA)
        assert epsilon not in seen
        seen.add(epsilon)


def every_answer(accountant, **options):
    return [
        accountant.get_epsilon_bounds(DELTA, **options),
        accountant.get_delta_bounds(1.0, **options),
        accountant.get_tpr_bounds(0.01, **options),
        accountant.get_advantage_bounds(**options),
        accountant.pessimistic_pld(interval=0.01, **options).get_epsilon(DELTA),
        accountant.optimistic_pld(interval=0.01, **options).get_delta(1.0),
    ]


def mixed_run():
    accountant = logged((1.5, 0.05, 100), (2.0, 0.05, 50), (20.0, 1.0, 2))
    accountant.record(Laplace(10.0, 0.5))
    accountant.record(EpsilonDelta(0.1, 1e-8))
    return accountant


def test_no_query_changes_the_history():
    rows = [[2.0, 0.1, 5], (np.float64(1.5), 0.01, 10.0), (3.0, 0.0, 1), [2.0, 0.1, 5]]
    accountant = logged(*copy.deepcopy(rows))
    history = accountant.history
    every_answer(accountant)
    accountant.steps_remaining(epsilon=1, delta=DELTA, noise_multiplier=2.0, sample_rate=0.1)
    accountant.state_dict()
    assert accountant.history is history
    assert repr(history) == repr(rows)


def test_the_bounds_hold_the_exact_curve_of_full_batches():
    accountant, shift = logged((4.0, 1.0, 9)), 3 / 4
    epsilon, delta = accountant.get_epsilon_bounds(DELTA), accountant.get_delta_bounds(2.0)
    assert gaussian_delta(epsilon.upper, shift) <= DELTA <= gaussian_delta(epsilon.lower, shift)
    assert epsilon.upper - epsilon.lower <= 1e-4 * epsilon.upper + 1e-9
    assert delta.lower <= gaussian_delta(2.0, shift) <= delta.upper < 1.01 * delta.lower
    assert (accountant.get_epsilon(delta=DELTA), accountant.get_delta(epsilon=2.0)) == (
        epsilon.upper,
        delta.upper,
    )
    assert type(epsilon) is type(delta) is Bounds
    assert {type(value) for value in (*epsilon, *delta)} == {float}


def test_the_papers_estimates_lie_on_their_sides():
    accountant = logged(ROW)
    lower, upper = accountant.get_epsilon_bounds(DELTA)
    assert 0.9 * lower < accountant.optimistic_pld(interval=1e-3).get_epsilon(DELTA) <= upper
    assert lower <= accountant.pessimistic_pld(interval=1e-3).get_epsilon(DELTA) < 1.1 * upper


def test_a_query_option_overrides_the_constructors_for_that_query_only():
    rough = logged(ROW, tolerance=0.05)
    lower, upper = rough.get_epsilon_bounds(DELTA, tolerance=1e-5)
    assert upper - lower <= 1e-5 * upper + 1e-9
    assert rough.get_epsilon(DELTA) == logged(ROW).get_epsilon(DELTA, tolerance=0.05) != upper


@pytest.mark.parametrize("unit", [{"group_size": 2}, {"adjacency": "replace-one"}])
def test_the_constructor_takes_no_privacy_unit(unit):
    with pytest.raises(TypeError, match=next(iter(unit))):
        ConnectDotsAccountant(**unit)


@pytest.mark.filterwarnings("error")
def test_the_keywords_that_opacus_forwards_are_ignored():
    names = ["target_unclipped_quantile", "clipbound_learning_rate", "min_clipbound"]
    names += ["max_clipbound", "unclipped_num_std", "rand_on_empty", "alphas", "eps_error"]
    accountant = logged(ROW)
    assert accountant.get_epsilon(DELTA, **dict.fromkeys(names, 1)) == accountant.get_epsilon(DELTA)


@pytest.mark.parametrize(
    ("typed", "meant"),
    [("tolerence", "tolerance"), ("groupsize", "group_size"), ("adjacence", "adjacency")],
)
def test_a_misspelt_option_is_warned_of_at_the_callers_line(typed, meant):
    with pytest.warns(UserWarning, match=f"{typed}.*{meant}") as caught:
        logged(ROW).get_epsilon(DELTA, **{typed: 2})
    assert [warning.filename for warning in caught] == [__file__]


# Releases outside the optimizer


def test_a_step_after_the_longest_row_leaves_a_history_that_can_be_saved():
    accountant = ConnectDotsAccountant()
    accountant.history = [(1.0, 0.01, 10**18)]
    accountant.step(noise_multiplier=1.0, sample_rate=0.01)
    assert accountant.state_dict()["history"] == [(1.0, 0.01, 10**18), (1.0, 0.01, 1)]


def test_a_recorded_gaussian_costs_what_its_steps_would():
    accountant = logged((1.0, 0.01, 400))
    accountant.record(Gaussian(1.0, 0.01), count=599)
    accountant.record(Gaussian(1.0, 0.01))
    lower, upper = logged(ROW).get_epsilon_bounds(DELTA)
    assert lower <= accountant.get_epsilon(DELTA) <= upper * 1.0002
    assert accountant.releases == {Gaussian(1.0, 0.01): 600}
    assert accountant.history == [(1.0, 0.01, 400)]
    assert len(accountant) == 400


def test_releases_outlive_an_assigned_history_and_edits_of_their_copy():
    accountant = logged(ROW)
    accountant.record(EpsilonDelta(0.5), count=2)
    accountant.record(Laplace(1.0), count=0)
    accountant.history = []
    accountant.releases.clear()
    assert accountant.releases == {EpsilonDelta(0.5): 2}
    assert 0.99 < accountant.get_epsilon(DELTA) < 1.001


@pytest.mark.parametrize(
    ("mechanism", "count", "message"),
    [
        (Laplace, 1, "pass an instance"),
        ((1.0, 0.1), 1, "pass an instance"),
        (Laplace(1.0), -1, "count is -1"),
        (Laplace(1.0), 1.5, "count is 1.5"),
        (Laplace(1.0), 10**18, "total count"),
    ],
)
def test_a_bad_release_is_not_recorded(mechanism, count, message):
    accountant = logged()
    accountant.record(Laplace(1.0))
    with pytest.raises(ValueError, match=message):
        accountant.record(mechanism, count)
    assert accountant.releases == {Laplace(1.0): 1}


# Edges


@pytest.mark.parametrize("rows", [[], [(1.0, 0.0, 100)], [(0.0, 0.0, 100)], [(0.0, 0.5, 0)]])
def test_a_run_that_saw_no_data_costs_nothing(rows):
    accountant = logged(*rows)
    assert accountant.get_epsilon_bounds(DELTA) == accountant.get_epsilon_bounds(0) == (0, 0)
    assert accountant.get_delta_bounds(0) == (0, 0)


def test_no_noise_has_no_finite_epsilon():
    accountant = logged(ROW, (0.0, 0.1, 10))
    assert accountant.get_epsilon(DELTA) == math.inf
    lower, upper = logged((0.0, 0.1, 10)).get_delta_bounds(5.0)
    assert lower <= 1 - 0.9**10 <= upper < 0.66


def test_no_noise_on_a_rare_sample_has_a_true_lower_bound():
    # The example shows with probability 1e-7, which delta covers: the true epsilon is 0.
    assert logged((0.0, 1e-7, 1)).get_epsilon_bounds(DELTA).lower == 0


def test_delta_zero_has_no_finite_epsilon():
    lower, upper = logged(ROW).get_epsilon_bounds(0)
    assert 0 <= lower <= upper == math.inf


@pytest.mark.parametrize("delta", [0.5, 0.999, 1])
def test_a_large_delta_gives_zero(delta):
    assert logged(ROW).get_epsilon_bounds(delta) == (0, 0)


# Bad input

BAD_STEPS = [
    (NAN, 0.1, "noise_multiplier is nan; pass"),
    (-1.0, 0.1, "noise_multiplier is -1.0; pass"),
    (math.inf, 0.1, "noise_multiplier is inf; pass"),
    ("1", 0.1, "noise_multiplier is '1'; pass"),
    (torch.ones(2), 0.1, "noise_multiplier is tensor"),
    (1.0, NAN, "sample_rate is nan; pass"),
    (1.0, -0.1, "sample_rate is -0.1; pass"),
    (1.0, 1.5, "sample_rate is 1.5; .* batch"),
    (1.0, None, "sample_rate is None; pass"),
]
BAD_ROWS = [((noise, rate, 1), message) for noise, rate, message in BAD_STEPS] + [
    ((1.0, 0.1, 2.5), "steps is 2.5; pass a whole number"),
    ((1.0, 0.1, -1), "steps is -1; pass"),
    ((1.0, 0.1, NAN), "steps is nan; pass"),
    ((1.0, 0.1), r"the row is \(1.0, 0.1\); write"),
    ("abc", "the row is 'abc'; write"),
    (None, "the row is None; write"),
]


@pytest.mark.parametrize(("noise", "rate", "message"), BAD_STEPS)
def test_a_bad_step_is_not_logged(noise, rate, message):
    accountant = logged(ROW)
    with pytest.raises(ValueError, match=message):
        accountant.step(noise_multiplier=noise, sample_rate=rate)
    assert accountant.history == [ROW]


@pytest.mark.parametrize(("row", "message"), BAD_ROWS)
def test_a_bad_row_is_named_and_left_in_place(row, message):
    accountant = logged(ROW)
    accountant.get_epsilon(DELTA)
    accountant.history.append(row)
    for use in (lambda: accountant.get_epsilon(DELTA), accountant.state_dict):
        with pytest.raises(ValueError, match=rf"history\[1\]: {message}"):
            use()
    with pytest.raises(ValueError, match=message):
        accountant.step(noise_multiplier=1.0, sample_rate=0.1)
    assert accountant.history == [ROW, row]


@pytest.mark.parametrize("history", [None, 5, "rows", {1.0: 2}])
def test_a_history_that_is_no_list_is_refused(history):
    accountant = logged()
    accountant.history = history
    with pytest.raises(ValueError, match="pass a list of"):
        accountant.get_epsilon(DELTA)
    with pytest.raises(ValueError, match="pass a list of"):
        accountant.step(noise_multiplier=1.0, sample_rate=0.1)
    assert accountant.history is history


@pytest.mark.parametrize("rows", [[], [ROW]], ids=["empty", "trained"])
@pytest.mark.parametrize(
    ("query", "name", "value"),
    [
        *[("get_epsilon", "delta", value) for value in (NAN, -1e-5, 1.5, None)],
        *[("get_delta", "epsilon", value) for value in (NAN, -1.0)],
        *[("pessimistic_pld", "interval", value) for value in (0, NAN)],
        ("optimistic_pld", "interval", -0.1),
        *[("get_advantage_bounds", "tolerance", value) for value in (0, NAN, 2)],
        *[("get_advantage_bounds", "group_size", value) for value in (0, 1.5)],
        ("get_advantage_bounds", "adjacency", "swap"),
    ],
)
def test_a_bad_argument_is_named(rows, query, name, value):
    with pytest.raises(ValueError, match=f"{name} is {value!r}; pass"):
        getattr(logged(*rows), query)(**{name: value})


# Devices, and torch's global state


@pytest.mark.parametrize("device", ["cuda:99", "meta", "mps", "abacus"])
def test_an_unusable_device_is_named(device):
    with pytest.raises(ValueError, match=f"device '{device}' is absent or cannot compute"):
        logged(ROW).get_epsilon(DELTA, device=device)
    with pytest.raises(ValueError, match="pass device='cpu'"):
        ConnectDotsAccountant(device=device)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
def test_cuda_agrees_with_the_cpu():
    on_gpu, on_cpu = every_answer(mixed_run(), device="cuda"), every_answer(mixed_run())
    for (gpu_lower, gpu_upper), (lower, upper) in zip(on_gpu[:4], on_cpu[:4], strict=True):
        assert max(gpu_lower, lower) <= min(gpu_upper, upper)
    assert np.hstack(on_gpu) == pytest.approx(np.hstack(on_cpu), rel=1e-2)


@pytest.fixture(scope="module")
def plain_answers():
    return every_answer(mixed_run())


@pytest.mark.parametrize("options", [{}, {"device": "cpu"}])
def test_no_tensor_lands_on_the_default_device(plain_answers, options):
    with torch.device("meta"):
        assert every_answer(mixed_run(), **options) == plain_answers
        assert torch.empty(1).is_meta


@pytest.mark.parametrize("unit", [{"group_size": 3}, {"adjacency": "replace-one"}])
def test_no_privacy_unit_uses_the_default_device(unit):
    expected = logged(ROW).get_epsilon_bounds(DELTA, **unit)
    with torch.device("meta"):
        assert logged(ROW).get_epsilon_bounds(DELTA, **unit) == expected


@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
def test_the_default_dtype_does_not_matter(plain_answers, dtype):
    torch.set_default_dtype(dtype)
    try:
        assert every_answer(mixed_run()) == plain_answers
        assert torch.get_default_dtype() == dtype
    finally:
        torch.set_default_dtype(torch.float32)


@pytest.mark.parametrize(
    "mode",
    [lambda: torch.autocast("cpu"), torch.no_grad, torch.enable_grad, torch.inference_mode],
    ids=["autocast", "no_grad", "enable_grad", "inference_mode"],
)
def test_autocast_and_grad_mode_do_not_matter(plain_answers, mode):
    def modes():
        return (
            torch.is_autocast_enabled("cpu"),
            torch.is_grad_enabled(),
            torch.is_inference_mode_enabled(),
        )

    with mode():
        before = modes()
        assert every_answer(mixed_run()) == plain_answers
        assert modes() == before


@pytest.mark.parametrize("threads", [1, 2])
def test_the_thread_count_matters_only_to_round_off(plain_answers, threads):
    before = torch.get_num_threads()
    torch.set_num_threads(threads)
    try:
        answers = every_answer(mixed_run())
        assert torch.get_num_threads() == threads
    finally:
        torch.set_num_threads(before)
    assert np.hstack(answers) == pytest.approx(np.hstack(plain_answers), rel=1e-9)


def test_queries_draw_no_random_numbers(plain_answers):
    def generators():
        return torch.get_rng_state().tolist(), repr(np.random.get_state()), random.getstate()

    torch.manual_seed(12345)
    before = generators()
    assert every_answer(mixed_run()) == plain_answers
    assert generators() == before
