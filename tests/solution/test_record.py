"""Files with a damaged record, and requests that are far too large."""

import copy
import io
import json
import warnings
import zipfile

import numpy as np
import pytest
from judge import DATA

from fourier_ocp import InputError, load
from fourier_ocp.files import archives
from fourier_ocp.report.evaluation import Evaluation
from fourier_ocp.report.page import report_page
from fourier_ocp.solution.solution import subject_of


def keys_of(value, depth=2):
    for key, inner in value.items() if isinstance(value, dict) and depth else ():
        yield (key,)
        yield from ((key, *rest) for rest in keys_of(inner, depth - 1))


@pytest.mark.parametrize("sample", ["choices", "branches", "feedback"])
def test_a_file_without_any_one_key_is_refused_or_works(sample, tmp_path):
    with np.load(DATA / "version_3" / sample / "solution.npz") as archive:
        arrays = dict(archive)
    header, refused = json.loads(arrays.pop("header").tobytes()), 0
    for *outer, key in keys_of(header["record"]):
        damaged = copy.deepcopy(header)
        del (damaged["record"][outer[0]] if outer else damaged["record"])[key]
        np.savez(tmp_path / "a.npz", header=np.frombuffer(json.dumps(damaged).encode(), np.uint8), **arrays)
        try:
            solution = load(tmp_path / "a.npz")
        except InputError as error:
            refused += "damaged" in str(error) and key in str(error)
            continue
        x0, p = np.split(solution.family.centre().numpy(), [len(solution.states)], 1)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            assert solution.simulate(x0, p).cost.shape == solution.refine(x0, p, check=False).cost().shape
            assert solution.error(x0, p) > 0
            assert solution.status in solution._repr_html_()
            assert solution.status in report_page(Evaluation.of(subject_of(solution, solves=False), 2), {})
    assert refused > 30


def test_a_request_beyond_the_limits_is_refused(tmp_path):
    solution = load(DATA / "version_1" / "simplex")
    with pytest.raises(InputError, match="members must be at most 100,000"):
        solution.report(tmp_path / "a.html", members=10**9)
    with pytest.raises(InputError, match="times must be at most 1,000,000"):
        solution.simulate([0.2, 0.3, 0.5], times=10**10)
    with pytest.raises(InputError, match=r"100,000 members at 1,000,000 times would need .* GB"):
        solution.simulate(np.tile([0.2, 0.3, 0.5], (10**5, 1)), times=10**6)


def test_a_large_archive_may_grow_only_by_a_stated_amount():
    with zipfile.ZipFile(io.BytesIO(), "w") as archive:
        archive.writestr("a", b"")
        archive.infolist()[0].file_size = 2 * 10**9
        with pytest.raises(ValueError, match="2,000 MB, where the limit for a file of its size is 600 MB"):
            archives.require_intact(archive, 10**8)
