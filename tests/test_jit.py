"""`compiled/jit.py` replaces two methods of numba's dispatcher. Numba must go on calling them."""

from filelock import FileLock

from chocho_dask.compiled import jit


def triple(number):
    return 3 * number


def test_a_kernel_is_compiled_and_saved_under_a_lock(tmp_path, monkeypatch):
    saved_at_release = []

    class Watched(FileLock):
        def __exit__(self, *error):
            saved_at_release.append(len(list(tmp_path.rglob("*.nbc"))))
            super().__exit__(*error)

    monkeypatch.setattr(jit, "_cache_folder", lambda _: tmp_path)
    monkeypatch.setattr(jit, "FileLock", Watched)
    assert jit.kernel(triple)(14) == 42
    assert saved_at_release == [1]


def test_an_inlined_function_is_compiled_once_for_all_constants(monkeypatch):
    monkeypatch.setattr(jit, "_cache_folder", lambda _: None)
    inner = jit.inlined(triple)
    assert jit.kernel(lambda: inner(1) + inner(2))() == 9
    assert [str(kind) for (kind,) in inner.signatures] == ["int64"]
