"""Eigenvalues and their errors, from points that training never saw.

A quotient is above its eigenvalue however many points measure it. With σ² = ‖(H − λ)·u‖², the excess is about
σ²/gap at most (Temple), and σ at most (Weinstein). The gap is that of the ground state's softest sway: for
any linear f, ∫ |∇f|² u² / ∫ (f − mean f)² u².
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from basisgen.solvers.box.job import LOPSIDED
from basisgen.solvers.box.monte_carlo.training import Perceptron, Trainer, gram_schmidt, weak_energy
from basisgen.support.arrays import Array, blocks

GROUPS = 64  # independent parts of a sample, whose scatter gives the standard error
FEWEST_POINTS = 200  # that must carry a mode's weight, for that scatter to mean anything
SIGMAS = 3  # standard errors in an error: a normal deviate is larger 3 times in 1000
_BLOCK = 500_000  # numbers in a block's largest array; a jet with Laplacians holds several such


@dataclass(frozen=True, eq=False)
class Estimate:
    samples: int
    mixing: Array  # (trial function, mode)
    eigenvalues: Array
    standard_errors: Array
    biases: Array

    @property
    def errors(self) -> Array:
        return self.biases + SIGMAS * self.standard_errors


@torch.no_grad()
def ritz(trainer: Trainer, networks: list[Perceptron], samples: int) -> Tensor:
    """The best combinations of the trial functions, in order, as (trial function, mode)."""
    sums = _sums(trainer, networks, None, samples)
    transform = gram_schmidt(sums["mass"])
    energy = transform.T @ sums["energy"] @ transform
    if not trainer.by_laplacian:
        return transform @ torch.linalg.eigh(energy)[1]
    # Made symmetric, the matrix would gain the noise of the sampled mass. Its Schur vectors have none.
    values, vectors = torch.linalg.eig(energy)
    real = torch.where(values.imag < 0, vectors.imag, vectors.real)
    return transform @ torch.linalg.qr(real[:, values.real.argsort(stable=True)])[0]


@torch.no_grad()
def estimate(trainer: Trainer, networks: list[Perceptron], mixing: Tensor, samples: int) -> Estimate:
    """The quotients of these combinations after Gram-Schmidt, on a new sample."""
    parts = [_sums(trainer, networks, mixing, samples // GROUPS) for _ in range(GROUPS)]
    total = {name: torch.stack([part[name] for part in parts]).sum(0) for name in parts[0]}

    def quotients(mass: Tensor, energy: Tensor) -> Tensor:
        transform = gram_schmidt(mass)
        return (transform.T @ energy @ transform).diagonal()

    eigenvalues = quotients(total["mass"], total["energy"])
    jackknife = torch.stack(
        [quotients(total["mass"] - p["mass"], total["energy"] - p["energy"]) for p in parts]
    )
    transform = gram_schmidt(total["mass"])
    coupling, square = transform.T @ total["coupling"] @ transform, transform.T @ total["square"] @ transform
    # What H makes of a mode among the modes before it is no error: Gram-Schmidt has dealt with that.
    variances = (square.diagonal() - (coupling.triu() ** 2).sum(0)).abs()
    mean = total["moments"][0, 1:] / total["moments"][0, 0]
    covariance = total["moments"][1:, 1:] / total["moments"][0, 0] - torch.outer(mean, mean)
    biases = torch.minimum(variances.sqrt(), variances * torch.linalg.eigvalsh(covariance)[-1].abs())
    carriers = total["mass"].diagonal() ** 2 / total["fourth"]
    biases = torch.where(carriers >= FEWEST_POINTS, biases, biases + eigenvalues.abs())
    signs = torch.where(total["lean"] @ transform < 0, -1, 1)
    standard_errors = jackknife.std(0) * (GROUPS - 1) / GROUPS**0.5
    results = mixing @ transform * signs, eigenvalues, standard_errors, biases
    order = eigenvalues.argsort(stable=True)
    return Estimate(samples, *(result[..., order].cpu().numpy() for result in results))


@torch.no_grad()
def orthonormal(trainer: Trainer, networks: list[Perceptron], mixing: Array, samples: int) -> Array:
    """Gram-Schmidt again, on quasi-random points: norms, unlike quotients, gain nothing from a good fit."""
    dimension, mass = trainer.job.problem.box.dimension, torch.zeros(())
    engine = torch.quasirandom.SobolEngine(dimension, scramble=True, seed=trainer.job.seed % 2**31)
    for block in blocks(samples, dimension * 8 + networks[0]["weights0"].shape[1], _BLOCK):
        shares = engine.draw(block.stop - block.start, dtype=torch.float64).T.contiguous()
        points, weights = trainer.sampler.place(shares)
        values = (trainer.jet(networks, points, 0)[0] * weights.sqrt()[:, None]).cpu() @ torch.tensor(mixing)
        mass = mass + values.T @ values / samples
    return mixing @ gram_schmidt(mass).numpy()


def _sums(
    trainer: Trainer, networks: list[Perceptron], mixing: Tensor | None, count: int
) -> dict[str, Tensor]:
    """Means over the box, from `count` new points."""
    sums: dict[str, Tensor] = {}
    dimension = trainer.job.problem.box.dimension
    for block in blocks(count, dimension * networks[0]["weights0"].shape[1], _BLOCK):
        points, weights = trainer.sampler.draw(block.stop - block.start)
        root = (weights / count).sqrt()[:, None]
        values, gradients, laplacians = trainer.jet(networks, points, 2)
        if mixing is not None:
            values, laplacians = values @ mixing, laplacians @ mixing
        values, potential = values * root, trainer.job.problem.potential_at(points)[:, None]
        images = potential * values - laplacians * root
        energy = coupling = values.T @ images
        if not trainer.by_laplacian:
            gradients = gradients if mixing is None else mixing.T @ gradients
            energy = weak_energy(values, gradients * root[:, :, None], potential)
        linear = torch.cat([torch.ones_like(root), points], 1)
        lopsided = 1 / (LOPSIDED + torch.arange(dimension).to(points))
        terms = {
            "mass": values.T @ values,
            "energy": energy,
            "coupling": coupling,
            "square": images.T @ images,
            "fourth": (values**4).sum(0),
            "moments": linear.T @ (linear * values[:, :1] ** 2),
            "lean": (root[:, 0] * (-points @ lopsided).exp()) @ values,
        }
        sums = {name: sums.get(name, 0) + term for name, term in terms.items()}
    return sums
