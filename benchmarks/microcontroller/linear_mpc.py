"""The peers: linear MPC by OSQP's and TinyMPC's code generation, with the interface of an exported controller."""

import re
import shutil
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import linalg, sparse

from kb_deepc.arrays import Array
from kb_deepc.errors import KbDeepcError

NAME, SOURCES = "linear", Path(__file__).with_name("peers")


@dataclass(frozen=True, eq=False)
class Problem:
    """x+ = A x + B u, about the state `goal` and the input `rest`. `lower` and `upper` are bounds about `rest`.

    `q` and `r` are diagonals. Commands arrive `delay` periods late, so the solver plans that many fewer `stages` than
    the `lookahead`. `noise`, on the states, and `push`, on the inputs, are the standard deviations that the Kalman
    filter assumes; without them nothing is filtered. The state `angle` is measured as a cosine and a sine, and its goal
    is zero.
    """

    a: Array
    b: Array
    goal: Array
    rest: Array
    q: Array
    r: Array
    lower: Array
    upper: Array
    lookahead: int
    delay: int
    noise: Array | None = None
    push: float = 0.0
    angle: int | None = None

    @property
    def stages(self) -> int:
        return self.lookahead - self.delay

    def terminal(self) -> Array:
        """Return the Riccati cost to go. A state that nothing moves has none, and keeps its stage weight."""
        moved = self.b.any(axis=1) | (self.a - np.diag(np.diag(self.a))).any(axis=1)
        part, cost = np.ix_(moved, moved), np.diag(self.q)
        cost[part] = linalg.solve_discrete_are(self.a[part], self.b[moved], cost[part], np.diag(self.r))
        return cost

    def hessian(self) -> Array:
        """Return the Hessian of the cost in the inputs alone."""
        each = np.eye(self.stages)
        dynamics = np.eye(self.stages * len(self.a)) - np.kron(np.eye(self.stages, k=-1), self.a)
        response = linalg.solve_triangular(dynamics, np.kron(each, self.b), lower=True)
        on_states = linalg.block_diag(*[np.diag(self.q)] * (self.stages - 1), self.terminal())
        return np.kron(each, np.diag(self.r)) + response.T @ on_states @ response

    def kalman(self) -> Array:
        if self.noise is None:
            return np.eye(len(self.a))
        noise, pushes = np.diag(self.noise**2), self.push**2 * self.b @ self.b.T
        covariance = linalg.solve_discrete_are(self.a.T, np.eye(len(self.a)), pushes, noise)
        return covariance @ np.linalg.inv(covariance + noise)

    def write(self, folder: Path, solver: str) -> None:
        """Write the constants and the sources that all peers share, and the file `solver`."""
        (states, inputs), has_angle = self.b.shape, self.angle is not None
        sizes = {"LINEAR_NX": states + has_angle, "LINEAR_NU": inputs, "LINEAR_PREVIEW": self.lookahead}
        sizes |= {"STATES": states, "STAGES": self.stages, "DELAY": self.delay}
        sizes |= {"ANGLE": self.angle if has_angle else -1}
        arrays = {name.upper(): getattr(self, name) for name in ("a", "b", "goal", "rest", "q", "lower", "upper")}
        arrays |= {"TERMINAL": self.terminal(), "KALMAN": self.kalman()}
        header, source = [f"#define {name} ({size})" for name, size in sizes.items()], ['#include "problem.h"']
        for name, array in arrays.items():
            declaration = f"const float {name}{''.join(f'[{size}]' for size in array.shape)}"
            header.append(f"extern {declaration};")
            source.append(f"{declaration} = {str(array.tolist()).replace('[', '{').replace(']', '}')};")
        (folder / "problem.h").write_text("\n".join([*header, ""]))
        (folder / "problem.c").write_text("\n".join([*source, ""]))
        for name in ("linear.h", "linear.c", solver):
            shutil.copy(SOURCES / name, folder)


@dataclass(frozen=True)
class Osqp:
    """OSQP's embedded code in single precision, which updates only vectors and checks for the end at each iteration.

    The problem is condensed, and the steps are not relaxed. With the states as variables, or with the default `alpha`,
    it needs several times the instructions.
    """

    rho: float
    iterations: int
    tolerance: float = 1e-3
    title = "OSQP"

    def export(self, problem: Problem, folder: Path) -> list[str]:
        """Fill `folder`, and return the compiler's flags for it."""
        import osqp

        lower, upper = (np.tile(bound, problem.stages) for bound in (problem.lower, problem.upper))
        hessian, rows = sparse.csc_matrix(np.triu(problem.hessian())), sparse.identity(len(lower), format="csc")
        settings = {"rho": self.rho, "alpha": 1.0, "max_iter": self.iterations, "adaptive_rho": False}
        settings |= {"eps_abs": self.tolerance, "eps_rel": self.tolerance, "check_termination": 1}
        solver = osqp.OSQP()
        solver.setup(hessian, np.zeros(len(lower)), rows, lower, upper, check_dualgap=False, verbose=False, **settings)
        with tempfile.TemporaryDirectory() as generated:
            solver.codegen(generated, extension_name=None, force_rewrite=True, use_float=True, prefix="qp_")
            for file in Path(generated).rglob("*.[ch]"):
                if file.name != "emosqp.c":  # an example's main
                    shutil.copy(file, folder)
        # OSQP declares its matrices as variables. They never change here, so they may stay in flash.
        _edit(folder / "qp_workspace.c", r"(?m)^(?=OSQP\w+ qp_(data_\w_csc|linsys_L)_[pix]\[)", "const ")
        problem.write(folder, "osqp.c")
        return []


@dataclass(frozen=True)
class TinyMpc:
    """TinyMPC's generated code, edited as a user would for a microcontroller. It finds its own Riccati terminal cost.

    Its first iteration still has the last step's reference, so it checks for the end at every second one.
    """

    rho: float
    iterations: int
    tolerance: float = 1e-3
    title = "TinyMPC"

    def export(self, problem: Problem, folder: Path) -> list[str]:
        """Fill `folder`, and return the compiler's flags for it."""
        import tinympc

        solver = tinympc.TinyMPC()
        model = problem.a, problem.b, np.diag(problem.q), np.diag(problem.r), problem.stages + 1
        solver.setup(*model, rho=self.rho, u_min=problem.lower.copy(), u_max=problem.upper.copy())
        solver.update_settings(abs_pri_tol=self.tolerance, abs_dua_tol=self.tolerance, max_iter=self.iterations)
        solver.update_settings(check_termination=2, en_state_bound=False)
        solver._solver.codegen(f"{folder}/", False)  # the public method also builds a Python module, with CMake
        library = Path(tinympc.__file__).parent / "codegen" / "codegen_src"
        for name in ("admm.cpp", "admm.hpp", "types.hpp", "rho_benchmark.hpp"):
            shutil.copy(library / "tinympc" / name, folder / ("" if name.endswith(".cpp") else "tinympc"))
        data = Path(shutil.copy(folder / "src" / "tiny_data.cpp", folder))

        _edit(folder / "tinympc" / "types.hpp", "typedef double tinytype", "typedef float tinytype")
        _edit(folder / "admm.cpp", r"#include <iostream>|std::cout << .*;", "")
        # Adaptive rho is off. Leave out its code, and the copies that are made for it at each iteration.
        _edit(folder / "admm.cpp", r"if \(solver->settings->adaptive_rho\)", "if (false)")
        _edit(folder / "admm.cpp", r"([vz]_prev) = solver->work->[vz]new;", r"\1;")
        # Each element of an initialiser becomes code, so fill the uniform matrices in a loop.
        _edit(data, r"\(tinyMatrix\((\d+, \d+)\) << ([^,]+)(,\2)*\)\.finished\(\)", r"tinyMatrix::Constant(\1, \2)")
        problem.write(folder, "tinympc.cpp")
        return [f"-I{path}" for path in (folder, folder / "tinympc", library / "include" / "Eigen")]


def _edit(file: Path, pattern: str, replacement: str) -> None:
    text, count = re.subn(pattern, replacement, file.read_text())
    if not count:
        raise KbDeepcError(f"The peer's {file.name} has no '{pattern}'. This release of it is not supported.")
    file.write_text(text)
