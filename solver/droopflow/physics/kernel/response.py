"""The linearised current of a part of the network, and the algebra that eliminates it.

A response (α, β, h, c, d) says that the part draws

    J = h + α·ΔV + β·conj(ΔV) + c·Δf + d·Δu

after a step ΔV of its terminal voltage, Δf of the frequency and Δu of the shared voltage signal.
The pair (α, β) is a real 2×2 block A in complex form, with determinant |α|² − |β|².
"""

from typing import TypeAlias

from droopflow.compiler import inlined
from droopflow.model.grid import Floats
from droopflow.physics.kernel.lanes import Lanes, Phasors, conj, norm, phasor
from droopflow.physics.kernel.memory import get_phasor, put
from droopflow.physics.kernel.tables import ALPHA, BETA, BY_FREQUENCY, BY_SIGNAL, CONSTANT

Response: TypeAlias = tuple[Phasors, Phasors, Phasors, Phasors, Phasors]
_Matrix: TypeAlias = tuple[Lanes, Lanes, Lanes, Lanes]  # real, 2×2, by rows


@inlined
def get_response(table: Floats, row: int, with_signal: bool) -> Response:
    return (
        get_phasor(table, row, ALPHA),
        get_phasor(table, row, BETA),
        get_phasor(table, row, CONSTANT),
        get_phasor(table, row, BY_FREQUENCY),
        get_phasor(table, row, BY_SIGNAL) if with_signal else phasor(0.0, 0.0),
    )


@inlined
def put_response(table: Floats, row: int, response: Response, with_signal: bool) -> None:
    put(table, row, ALPHA, response[0])
    put(table, row, BETA, response[1])
    put(table, row, CONSTANT, response[2])
    put(table, row, BY_FREQUENCY, response[3])
    if with_signal:
        put(table, row, BY_SIGNAL, response[4])


@inlined
def in_parallel(a: Response, b: Response) -> Response:
    return a[0] + b[0], a[1] + b[1], a[2] + b[2], a[3] + b[3], a[4] + b[4]


@inlined
def _as_matrix(alpha: Phasors, beta: Phasors) -> _Matrix:
    return alpha.real + beta.real, beta.imag - alpha.imag, alpha.imag + beta.imag, alpha.real - beta.real


@inlined
def _plus_product(start: Phasors, a: _Matrix, x: Phasors) -> Phasors:
    """In this order, each term is one fused multiply-add."""
    return phasor(start.real + a[0] * x.real + a[1] * x.imag, start.imag + a[2] * x.real + a[3] * x.imag)


@inlined
def apply_block(alpha: Phasors, beta: Phasors, x: Phasors) -> Phasors:
    """α·x + β·conj(x), as a real 2×2 product."""
    a = _as_matrix(alpha, beta)
    return phasor(a[0] * x.real + a[1] * x.imag, a[2] * x.real + a[3] * x.imag)


@inlined
def behind_impedance(
    response: Response, z: Phasors, gap: Phasors, drift: Phasors, with_signal: bool
) -> tuple[Response, Lanes]:
    """The response seen through a series impedance z, and the determinant of the pivot.

    With ΔV = ΔV_near + gap − drift·Δf − z·J, the current obeys (I + A·z)·J = …, which needs no 1/z:
    a switch of zero impedance is no special case.
    """
    alpha, beta, constant, by_frequency, by_signal = response
    block_determinant = norm(alpha) - norm(beta)
    product = alpha * z
    determinant = 1.0 + 2.0 * product.real + norm(z) * block_determinant
    scale = 1.0 / determinant
    inverse_alpha = scale * phasor(1.0 + product.real, -product.imag)
    beta = scale * beta
    inverse_beta = -(beta * conj(z))
    alpha = scale * (alpha + block_determinant * conj(z))
    # The gap meets the new block. Inverting after A·gap is cheaper, but a stiff unit's huge A then cancels.
    seen = _as_matrix(alpha, beta)
    constant = _plus_product(apply_block(inverse_alpha, inverse_beta, constant), seen, gap)
    by_frequency = _plus_product(apply_block(inverse_alpha, inverse_beta, by_frequency), seen, -drift)
    if with_signal:
        by_signal = apply_block(inverse_alpha, inverse_beta, by_signal)
    return (alpha, beta, constant, by_frequency, by_signal), determinant


@inlined
def through_ratio(response: Response, ratio: Phasors) -> Response:
    """The response seen through an ideal transformer with V_far = ratio·V_near."""
    alpha, beta, constant, by_frequency, by_signal = response
    back = conj(ratio)
    return norm(ratio) * alpha, back * back * beta, back * constant, back * by_frequency, back * by_signal


@inlined
def current_after(response: Response, voltage_step: Phasors, f_step: Lanes, signal_step: Lanes) -> Phasors:
    alpha, beta, constant, by_frequency, by_signal = response
    start = constant + f_step * by_frequency + signal_step * by_signal
    return _plus_product(start, _as_matrix(alpha, beta), voltage_step)


@inlined
def reactance_drift(x: Lanes, current: Phasors) -> Phasors:
    """jx·J: how the voltage across a reactance grows with frequency."""
    return phasor(-(x * current.imag), x * current.real)
