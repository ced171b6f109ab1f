"""A traced problem made ready to search: its task, its engine and the width of a batch, within the memory."""

from __future__ import annotations

import contextlib
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from .._compat import jaxprs, xla
from ..problem import tracing
from ..problem.layout import Layout
from ..problem.spec import Spec
from . import engines, hosts, machine, programs
from .model import Data, Model
from .options import Options
from .search import Search, rows
from .strategy import Strategy, choose, unchosen
from .task import first_states, lifted, make_task

CPU_SCRATCH = 2**30  # On a CPU a call gains nothing from using more memory than this.
OVERSIZE = 4  # A program that was refused for its size is taken to need so many times the room.


class CompiledProblem(Search):
    """What does not change as the runs advance. With `over`, there is a run for each seed and each of its rows."""

    traced: tracing.Traced
    _finishes = False  # Whether its runs only finish what float32 has found.
    jacobian_fn: Any = None  # Of the search's values, if there is one that needs no compile.

    def __init__(
        self, spec: Spec, options: Options, over: tuple[np.ndarray, ...] = (), dropped: np.ndarray | None = None
    ) -> None:
        self.spec, self.options, self.dropped = spec, options, dropped
        self.caches_emptied = False  # JAX's, to see whether a plain call was stale.
        self._trace(spec.for_case(tuple(np.asarray(column[0]) for column in over)))
        self._total = len(options.seeds) * (len(over[0]) if over else 1)
        self.options = options = self._placed(options)
        task = make_task(spec, self.layout, options.dtype, options.budget, options.target, options.self_stop)
        first, leaves = len(self.traced.captured), self.traced.data
        self._over = {first + i: column.astype(leaves[first + i].dtype) for i, column in enumerate(over)}
        self._numbers, self.case_leaves = hosts.share(self._total), len(over)
        self._strategy = unchosen(options.method, lifted(task, dropped))
        self._engines: list[engines.Engine] = []
        self.data: list[Data] = []  # On each device.
        self._plan()

    def _plan(self) -> None:
        """Choose the strategy, and the width of a batch."""
        options, device = self.options, self.options.devices[0]
        with programs.scope(options.dtype, device):
            chosen = choose(
                options.method, self.task, self.traced, device.platform, self._total, self._over, self._finishes
            )
        varying = tuple(i in self._over for i in range(len(self.traced.data))) if self._over else ()
        self._strategy, self._model = chosen, replace(Model.of(self.spec, self.traced, chosen), varying=varying)
        size, fused = (chosen.method, chosen.task), chosen.engine == "fused"
        self.width = machine.width(*size, max(len(self._numbers), 1), options.devices, self._model.cheap, fused)
        self.width = 1 if chosen.in_turn and fused else self.width
        machine.check_size(*size, self._total, self.width, device)
        self._blank = rows(first_states(*size, [0]), 0)

    def _placed(self, options: Options) -> Options:
        """The options with the CPU for a device, if the user chose none and the model's loop would suit that better."""
        program, device = self.traced.program, options.devices[0]
        if options.placed or "while" not in program.primitives:
            return options
        if machine.loops_on_cpu(device, self._total, jaxprs.largest_array(program.jaxpr)):
            with contextlib.suppress(RuntimeError):  # JAX_PLATFORMS may leave the CPU out.
                options = replace(options, devices=tuple(jax.local_devices(backend="cpu")))
                self.notes.append("It ran on the CPU, where no point waits for another's loop. Give devices to choose.")
        return options

    @property
    def layout(self) -> Layout:
        """The constraints."""
        return self.traced.layout

    @property
    def strategy(self) -> Strategy:
        """What runs."""
        return self._strategy

    @property
    def plain_calls(self) -> int:
        """Of the user's functions, by the search itself."""
        return 0

    @property
    def by_differences(self) -> bool:
        """Whether JAX had no derivative of the model."""
        return any(program.notes for engine in self._engines[:1] for program in engine.with_model)

    @property
    def scratch_bytes(self) -> int:
        """What a call needs besides its inputs and results."""
        return max(program.scratch_bytes for program in self._engines[0].with_model)

    @property
    def call_bytes(self) -> int:
        """That, and a batch's state going in and coming out; 0 if nothing has been compiled."""
        if not self._engines:
            return 0
        return self.scratch_bytes + 2 * self.width * sum(leaf.nbytes for leaf in jax.tree.leaves(self._blank))

    def _data_for(self, numbers: np.ndarray, device: int) -> Data:
        data, cases = self.data[device], numbers // len(self.options.seeds)
        own = jax.device_put({i: column[cases] for i, column in self._over.items()}, self.options.devices[device])
        return data._replace(leaves=[own.get(i, leaf) for i, leaf in enumerate(data.leaves)])

    def _engine(self, device: int, kind: type[engines.Engine] | None = None, width: int = 0) -> engines.Engine:
        options, place, width = self.options, self.options.devices[device], width or self.width
        kind = kind or (engines.Fused if self.strategy.engine == "fused" else engines.Stepwise)
        with programs.scope(options.dtype, place):
            return kind(self.strategy, self._model, self._data_for(np.zeros(width, int), device), width, place)

    def _compile(self) -> None:
        if len(self.data) == 1:
            self._engines = [self._engine(0)]
            return
        with ThreadPoolExecutor(len(self.data), thread_name_prefix="tabcpso-compile") as pool:
            self._engines = list(pool.map(self._engine, range(len(self.data))))

    def _compiled_bytes(self, room: int) -> int:
        """Compile, and give the `scratch_bytes`. A TPU refuses to compile what does not fit, so that is a guess."""
        try:
            self._compile()
        except jax.errors.JaxRuntimeError as error:
            if "RESOURCE_EXHAUSTED" not in str(error):
                raise
            return OVERSIZE * room
        return self.scratch_bytes

    def _fit_in_memory(self) -> None:
        """Compile for all devices at once, with fewer points and then fewer runs at once until the model fits."""
        device, points = self.options.devices[0], self.strategy.method.points
        room = machine.memory(device) * 3 // 4
        wanted = min(room, CPU_SCRATCH) if device.platform == "cpu" else room
        need = self._compiled_bytes(room)
        while need > wanted and points * self.width > 1:
            fit = max(1, points * self.width * min(wanted, need // 2) // need)
            self.width, points = min(self.width, fit), max(1, fit // self.width)
            self._model = replace(self._model, points_at_once=points)
            before, need = need, self._compiled_bytes(room)
            if before * 3 // 4 < need <= room:  # It fits, and the rest is the solver's.
                return
        if need > room:
            raise MemoryError(
                f"The functions need {need / 2**30:.1f} GB for one point or derivative, and {room / 2**30:.1f} GB "
                "can be spared. tabc.Hybrid(polish=False) takes no derivative, and jit=False takes it by differences."
            )

    def _place_data(self, devices: int = 1) -> None:
        """The explanation of a result reads this copy later, whatever has happened to the user's arrays."""
        data = Data.of(self.spec, self.traced, self.task)
        data = data._replace(leaves=self.data[0].leaves) if self.data else data
        with programs.scope(self.options.dtype, self.options.devices[0]):
            self.data = [xla.placed(data, device) for device in self.options.devices[:devices]]

    def _compile_to_fit(self) -> tuple[Any, ...]:
        """Put the data on as many devices as are needed, once, and compile for those, which it gives."""
        self._place_data(-(-len(self._numbers) // self.width) or 1)
        self._fit_in_memory()
        return self.options.devices[: len(self.data)]
