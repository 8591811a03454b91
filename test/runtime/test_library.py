"""The C library as Python sees it: its builds agree, it keeps no state of its own, and a bad one gets one message."""

import copy
import ctypes
import pickle
import pkgutil
import re
import shutil
import subprocess
import sys
import threading
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from kinds import KINDS, dataset, identified

from kb_deepc import Controller, KbDeepcError, make_controller, runtime
from kb_deepc.arrays import Array
from kb_deepc.cli.main import main
from kb_deepc.runtime import binding, compiler, library
from kb_deepc.runtime.declarations import FOLDER, STRUCTS

ADAPTIVE = ["narx", "narx, planar", "kb-deepc"]
SAVED = Path(__file__).parents[1] / "mpc/saving/controller_v2.npz"


def plans(controller, data, steps):
    """Replay the recording, with inputs that are too weak to explain it, so that `adapt` has something to correct."""
    x, u = max(data.episodes, key=lambda episode: len(episode[1]))
    found = [controller.step(x[k], x[20], 0.5 * u[k - 1]) for k in steps]
    return [(plan.status, plan.inputs, plan.states) for plan in found]


@pytest.fixture
def reloaded():
    """Return a function that makes `library` load its build again, as it will after the test."""

    def forget():
        library.function.cache_clear()
        original.cache_clear()

    original = library._library
    yield forget
    forget()


@pytest.mark.parametrize("kind", [kind for kind in KINDS if not kind.endswith(("paper", "ipopt"))])
def test_the_portable_and_the_avx2_build_give_the_same_plans_bit_for_bit(kind, monkeypatch, reloaded):
    if not library.call("has_avx2"):
        pytest.skip("This processor has no AVX2.")
    data, controller = identified(kind)
    expected, portable = plans(controller.retuned(), data, range(1, 9)), library._load("_portable")
    assert library._library()._name != portable._name
    monkeypatch.setattr(library, "_library", lambda: portable)
    reloaded()
    np.testing.assert_equal(plans(controller.retuned(), data, range(1, 9)), expected)


@pytest.mark.parametrize(("kind", "adapt"), [*((kind, False) for kind in KINDS), *((kind, True) for kind in ADAPTIVE)])
def test_copies_of_a_running_controller_continue_alike_and_independently(kind, adapt):
    name, settings = KINDS[kind]
    data, before = dataset(name), 20 if adapt else 2
    if adapt:
        controller = make_controller(data, horizon=5, u_min=-1, u_max=1, adapt=True, **settings)
    else:
        controller = identified(kind)[1].retuned()
    plans(controller, data, range(1, before + 1))
    assert not adapt or controller._work.estimator.fit.sums.any()
    copies, later = [copy.deepcopy(controller), pickle.loads(pickle.dumps(controller))], range(before + 1, before + 4)
    expected = plans(controller, data, later)
    controller.forget()
    tolerance = 1e-3 if kind.endswith("paper") else 0  # a copy lacks the warm start of the paper's extra variables
    for other in copies:
        for (status, *arrays), (wanted_status, *wanted) in zip(plans(other, data, later), expected, strict=True):
            assert status == wanted_status
            np.testing.assert_allclose(np.hstack(arrays), np.hstack(wanted), rtol=0, atol=tolerance)


def test_a_step_lets_other_threads_run():
    data, controller = identified("narx")
    controller, gate, ran = controller.retuned(), threading.Lock(), []
    controller.step(data.states[0])
    interval, thread = sys.getswitchinterval(), threading.Thread(target=lambda: ran.append(gate.acquire()))
    gate.acquire()
    sys.setswitchinterval(1000)  # so the thread runs only if this one releases the GIL
    try:
        thread.start()
        gate.release()
        assert not ran
        # The C alone is called, since NumPy may release the GIL too. Only a failure takes all these turns.
        assert any(controller._run_step(1, False) is None or ran for _ in range(1_000_000))
    finally:
        sys.setswitchinterval(interval)
        thread.join()


def test_every_named_tuple_has_the_fields_of_its_struct():
    names = [module.name for module in pkgutil.iter_modules(runtime.__path__) if not module.name.startswith("_")]
    classes = {
        name: value for module in names for name, value in vars(import_module(f"kb_deepc.runtime.{module}")).items()
    }
    kinds = set(classes) & set(STRUCTS)
    assert {"Workspace", "Ocp", "SensorValidator"} < kinds
    for kind in kinds:
        hints = classes[kind].__annotations__
        for field in STRUCTS[kind]:
            if field.name.startswith("n_"):
                assert hasattr(classes[kind], field.name[2:]), (kind, field.name)
                continue
            hint = hints.get(field.name) or getattr(classes[kind], field.name).fget.__annotations__["return"]
            by_value = {"real": float, "int": int, "bool": bool} | classes
            assert hint == (Array if field.is_pointer else by_value[field.kind]), (kind, field.name)


def output(*command):
    if not shutil.which(command[0]) or sys.platform != "linux":
        pytest.skip(f"Needs Linux, and {command[0]}.")
    return subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout


def test_every_struct_is_laid_out_as_the_compiler_does_it(tmp_path):
    """It would not be, if a declaration were beyond the patterns of declarations.py."""
    claims = []
    for kind, fields in STRUCTS.items():
        struct = binding._struct_type(kind)
        claims.append(f"sizeof({kind}) == {ctypes.sizeof(struct)}")
        claims += [f"offsetof({kind}, {field.name}) == {getattr(struct, field.name).offset}" for field in fields]
    lines = [f'#include "{path}"' for path in (FOLDER / "host/library.c", *FOLDER.glob("core/*.h"))]
    lines += [f'_Static_assert({claim}, "{claim}");' for claim in claims]
    (tmp_path / "layout.c").write_text("\n".join(lines))
    assert len(claims) > 100 and not output("gcc", "-fsyntax-only", tmp_path / "layout.c")


@pytest.mark.slow
def test_the_core_needs_only_libm_and_has_no_writable_globals(tmp_path):
    plain = ["-std=c99", "-O0", "-fno-stack-protector"]  # unoptimised, so that nothing is dropped
    output("gcc", *plain, "-c", FOLDER / "host/library.c", "-o", tmp_path / "core.o")
    symbols = [line.split()[:2] for line in output("nm", "--portability", tmp_path / "core.o").splitlines()]
    assert {kind for _, kind in symbols} <= set("TtRrU")  # code, constants, and what it imports
    libm = output("nm", "--dynamic", "--defined-only", output("gcc", "-print-file-name=libm.so.6").strip())
    imported = {name for name, kind in symbols if kind == "U"}
    assert "sin" in imported and imported <= set(re.findall(r" (\w+)@", libm))


@pytest.mark.skipif("_avx2" not in compiler.BUILDS, reason="Only x86_64 has two builds.")
def test_only_the_avx2_build_holds_avx_instructions():
    def has_avx(build):
        return bool(re.search(r":\tv[a-z]", output("objdump", "-d", "--no-show-raw-insn", library._load(build)._name)))

    assert has_avx("_avx2") and not has_avx("_portable")


@pytest.mark.parametrize(
    ("name", "value", "problem"),
    [
        ("DIGEST", 1, "was built from other sources"),
        ("find_spec", lambda _: None, "is not built"),
        ("find_spec", lambda _: SimpleNamespace(origin=__file__), "cannot be loaded"),
    ],
)
def test_a_bad_library_is_not_taken_for_a_damaged_file(name, value, problem, monkeypatch, reloaded, tmp_path, capsys):
    monkeypatch.setattr(library, name, value)
    reloaded()
    with pytest.raises(KbDeepcError, match=f"^The C runtime .* {problem}.*pip install"):
        Controller.load(SAVED)
    assert main(["simulate", "vdp", "--output", str(tmp_path)]) == 2
    assert problem in capsys.readouterr().err


def test_a_compiler_that_does_not_work_is_named(monkeypatch, tmp_path):
    monkeypatch.setenv("CC", "false")
    monkeypatch.setattr(compiler, "find_compiler", compiler.find_compiler.__wrapped__)
    with pytest.raises(KbDeepcError, match="CC is 'false'"):
        compiler.build(tmp_path)
