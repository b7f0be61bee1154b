"""Normals for use outside a step: uncertain parameters and reporting errors."""

from epictrl.native.intrinsics import routine, traced
from epictrl.simulation.layout import Draw
from epictrl.simulation.normals import WIDTH, emit_normals

_normals = traced(emit_normals, WIDTH)


@routine
def draw(job: Draw) -> int:
    _normals((job.out, job.paths, job.paths, job.seed, 0, job.quad, job.stream, 0))
    return 0
