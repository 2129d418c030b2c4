"""An NV's full master equation, integrated plainly from one edge to the next.

The density matrix has eight levels. Times are in microseconds, and frequencies in MHz.
"""

from dataclasses import dataclass

import numpy as np
from scipy.integrate import solve_ivp

G = {-1: 0, 0: 1, 1: 2}
E = {-1: 3, 0: 4, 1: 5}
SINGLET, NEUTRAL = 6, 7


def ket_bra(to, start):
    matrix = np.zeros((8, 8), dtype=complex)
    matrix[to, start] = 1
    return matrix


@dataclass
class Model:
    excitation: float
    t2_star: float
    gamma_plus: float
    gamma_minus: float
    gamma_dq: float = 0.0
    hyperfine: tuple = (0.0,)
    detuning: float = 0.0
    rabi: float = 6.25
    ionisation: float = 0.0  # from the excited state, in full light
    recombination: float = 0.0
    dark_ionisation: float = 0.0
    dark_recharge: float = 0.0
    neutral_glow: float = 0.0  # in the unit of the excited population
    light_leak: float = 0.0
    microwave_leak: float = 0.0

    def jumps(self, light):
        rates = [(G[1], G[0], self.gamma_plus), (G[-1], G[0], self.gamma_minus)]
        rates += [(G[1], G[-1], self.gamma_dq)]
        rates += [(start, to, rate) for to, start, rate in rates]
        for m in (-1, 0, 1):
            rates += [
                (E[m], G[m], light * self.excitation),
                (G[m], E[m], 66),
                (SINGLET, E[m], 92 if m else 11),
                (G[m], SINGLET, 1.0 if m else 4.9),
                (NEUTRAL, E[m], light * self.ionisation),
                (NEUTRAL, G[m], self.dark_ionisation),
                (G[m], NEUTRAL, (light**2 * self.recombination + self.dark_recharge) / 3),
            ]
        spin = ket_bra(G[1], G[1]) - ket_bra(G[-1], G[-1])
        jumps = [np.sqrt(rate) * ket_bra(to, start) for to, start, rate in rates]
        return np.array([*jumps, np.sqrt(2 / self.t2_star) * spin])

    def evolve(self, rho, time, on, shift=0.0):
        """The density matrix after `time` with the lines `on`, and the light given off."""
        light = 1.0 if "laser" in on else self.light_leak
        hamiltonian = np.zeros((8, 8), dtype=complex)
        for m, line in ((1, "plus"), (-1, "minus")):
            rabi = self.rabi * (1 if line in on else np.sqrt(self.microwave_leak))
            hamiltonian += 2 * np.pi * (self.detuning + m * shift) * ket_bra(G[m], G[m])
            hamiltonian += np.pi * rabi * (ket_bra(G[m], G[0]) + ket_bra(G[0], G[m]))
        jumps = self.jumps(light)
        daggers = jumps.conj().transpose(0, 2, 1)
        loss = (daggers @ jumps).sum(axis=0)

        def derivative(t, y):
            rho = y[:-1].reshape(8, 8)
            change = -1j * (hamiltonian @ rho - rho @ hamiltonian)
            change += (jumps @ rho @ daggers).sum(axis=0) - (loss @ rho + rho @ loss) / 2
            glow = sum(rho[e, e] for e in E.values())
            return np.append(change, glow + light * self.neutral_glow * rho[NEUTRAL, NEUTRAL])

        y = solve_ivp(derivative, (0, time), np.append(rho, 0), rtol=1e-8, atol=1e-10).y[:, -1]
        return y[:-1].reshape(8, 8), y[-1].real

    def light_per_gate(self, stretches, cycles):
        """The light in each gated stretch of the last cycle, as a mean over the lines."""
        lines = []
        for shift in self.hyperfine:
            rho = ket_bra(G[0], G[0])
            for _ in range(cycles):
                gates = []
                for time, on in stretches:
                    rho, light = self.evolve(rho, time, on, shift)
                    if "gate" in on:
                        gates.append(light)
            lines.append(gates)
        return np.mean(lines, axis=0)
