"""Matrices of the kinds that people solve with: physics, graphs, finite elements and kernels. No fault is put in."""

from functools import reduce

import networkx
import numpy as np
import scipy.io
from scipy import sparse

from krylovcond.methods import gallery


def spin_chain(sites, anisotropy=1.0, field=0.0, twist=0.0):
    """The periodic XXZ Hamiltonian. A twist makes it complex."""
    up, z = sparse.csr_array([[0.0, 1], [0, 0]]), sparse.diags_array([0.5, -0.5])

    def at(site, operator):
        return reduce(sparse.kron, [operator if i == site % sites else sparse.eye_array(2) for i in range(sites)])

    phase = np.exp(1j * twist) if twist else 1.0
    hops = sum(phase / 2 * at(i, up) @ at(i + 1, up.T) for i in range(sites))
    local = sum(anisotropy * at(i, z) @ at(i + 1, z) + field * at(i, up + up.T) / 2 for i in range(sites))
    return sparse.csr_array(hops + hops.conj().T + local)


def graph_matrix(graph, laplacian=True):
    matrix = networkx.laplacian_matrix(graph) if laplacian else networkx.adjacency_matrix(graph)
    return sparse.csr_array(matrix, dtype=float)


def neumann(side):
    return graph_matrix(networkx.grid_2d_graph(side, side))


def bilinear_elements(side, rng, contrast=1.0):
    """Stiffness and mass on the unit square, held at its edge, with a conductivity that jumps between elements."""
    nodes = np.arange((side + 1) ** 2).reshape(side + 1, -1)
    corners = np.stack([nodes[:-1, :-1], nodes[:-1, 1:], nodes[1:, :-1], nodes[1:, 1:]], -1).reshape(-1, 4)
    slope, overlap = np.array([[1.0, -1], [-1, 1]]), np.array([[2.0, 1], [1, 2]]) / 6
    places, inside = (np.repeat(corners, 4), np.tile(corners, 4).ravel()), nodes[1:-1, 1:-1].ravel()

    def assembled(weights, element):
        return sparse.csr_array((np.outer(weights, element).ravel(), places))[inside][:, inside]

    conductivity = contrast ** rng.integers(0, 2, side**2)
    stiffness = assembled(conductivity, np.kron(slope, overlap) + np.kron(overlap, slope))
    return stiffness, assembled(np.full(side**2, side**-2.0), np.kron(overlap, overlap))


def kernel(size, rng, width, noise):
    points = rng.random((size, 2))
    return np.exp(-((points[:, None] - points) ** 2).sum(axis=-1) / width**2) + noise * np.eye(size)


def convection(side, peclet):
    line = sparse.diags_array([-1 - peclet, 2.0, -1 + peclet], offsets=[-1, 0, 1], shape=(side, side))
    return sparse.kronsum(line, line, format="csr")


def markov_chain(size, rng):
    links = sparse.random_array((size, size), density=5 / size, rng=rng) + sparse.eye_array(size, k=1)
    links += sparse.eye_array(size, k=1 - size)
    return sparse.csr_array(links / links.sum(axis=0))


def regression(rng, rows, levels, scale):
    """One-hot columns, and one that measures something large."""
    one_hot = sparse.csr_array((np.ones(rows), (np.arange(rows), rng.integers(0, levels, rows))), (rows, levels))
    return sparse.hstack([one_hot, scale * (1 + 0.1 * rng.standard_normal((rows, 1)))], format="csr")


def matrices(rng, folder=None):
    """Each with its name, and its mass matrix or None."""
    seed = int(rng.integers(2**31))
    stiffness, mass = bilinear_elements(15, rng)
    found = {
        "Heisenberg chain": spin_chain(8),
        "XXZ chain in a field": spin_chain(8, 0.5, 0.3),
        "twisted chain": spin_chain(7, 1.0, 0.0, 0.3),
        "small world": graph_matrix(networkx.connected_watts_strogatz_graph(300, 6, 0.2, seed=seed)),
        "scale-free graph": graph_matrix(networkx.barabasi_albert_graph(250, 2, seed=seed), laplacian=False),
        "cycle": graph_matrix(networkx.cycle_graph(120), laplacian=False),
        "path": graph_matrix(networkx.path_graph(90), laplacian=False),
        "caves": graph_matrix(networkx.connected_caveman_graph(12, 10)),
        "hypercube": graph_matrix(networkx.hypercube_graph(7)),
        "Neumann square": neumann(14),
        "Dirichlet cube": gallery.laplacian(6, 6, 6),
        "Dirichlet square, single": gallery.laplacian(17, 15).astype(np.float32),
        "Helmholtz": gallery.laplacian(16, 15) - 0.7 * sparse.eye_array(240),
        "elements": stiffness,
        "elements with jumps": bilinear_elements(15, rng, 1e5)[0],
        "beam": gallery.laplacian(120) @ gallery.laplacian(120),
        "kernel": kernel(200, rng, 0.3, 1e-6),
        "kernel, single": kernel(150, rng, 0.2, 1e-2).astype(np.float32),
        "mild convection": convection(15, 0.1),
        "strong convection": convection(15, 0.9),
        "Markov chain": markov_chain(200, rng),
        "regression": regression(rng, 400, 30, 1e5),
        "features": rng.standard_normal((300, 80)) * 0.9 ** np.arange(80),
    }
    for path in sorted(folder.glob("*.mtx")) if folder else ():
        if (A := sparse.csr_array(scipy.io.mmread(path, spmatrix=False)) * 1.0).shape[0] < 500:
            found[path.stem] = A
    return [(name, A, mass if name == "elements" else None) for name, A in found.items()]
