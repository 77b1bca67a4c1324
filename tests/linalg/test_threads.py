import multiprocessing
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from numpy.testing import assert_allclose
from threadpoolctl import ThreadpoolController

from stqmle.linalg import threads
from stqmle.linalg.cholesky import backend
from stqmle.linalg.threads import one_thread
from tests.cases import lattice, on_lattice


@pytest.fixture
def counts():
    """Give every library two threads, and return a reader of the counts."""
    backend()  # loads CHOLMOD's libraries
    libraries = ThreadpoolController().lib_controllers

    def read():
        return [each.num_threads for each in libraries]

    def write(values):
        for each, value in zip(libraries, values, strict=True):
            each.set_num_threads(value)

    def from_a_passing_thread(values):  # threadpoolctl obeys only the first living thread to ask
        with ThreadPoolExecutor(1) as pool:
            pool.submit(write, values).result()

    before = read()
    from_a_passing_thread([2] * len(libraries))
    yield read
    from_a_passing_thread(before)


def test_the_first_thread_in_may_be_the_first_out(counts):
    before, turn = counts(), threading.Barrier(2, timeout=30)

    def second():
        turn.wait()
        with one_thread():
            turn.wait()
            turn.wait()

    with ThreadPoolExecutor(1) as pool:
        job = pool.submit(second)
        with one_thread():
            assert set(counts()) == {1}
            turn.wait()
            turn.wait()
        turn.wait()
        job.result()
    assert counts() == before and max(before) > 1


def test_fits_on_threads_that_share_weights_agree(counts):
    frames = [lattice(21, 21, 4, seed) for seed in range(4)]
    expected = [on_lattice(frame).fit().params for frame in frames]
    before, weights = counts(), on_lattice(frames[0]).weights
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda frame: on_lattice(frame, W=weights).fit().params, frames))
    assert_allclose(found, expected, rtol=0, atol=1e-10)
    assert counts() == before


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_fork_while_another_thread_changes_the_counts():
    held = threading.Event()

    def change_slowly():
        with threads.COUNTS_LOCK:
            held.set()
            time.sleep(0.3)

    def limit_on_a_new_thread():
        def limit():
            with one_thread(), threads.without_openmp():
                return True

        with ThreadPoolExecutor(1) as pool:
            return pool.submit(limit).result()

    (other := threading.Thread(target=change_slowly)).start()
    held.wait()
    child = multiprocessing.get_context("fork").Process(target=limit_on_a_new_thread)
    child.start()
    child.join(20)
    child.kill()
    other.join()
    assert child.exitcode == 0 and limit_on_a_new_thread()
