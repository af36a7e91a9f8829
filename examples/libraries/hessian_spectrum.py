"""The largest Hessian eigenvalues of a small PyTorch network by Lanczos: ghosts found, and cured.

A vector is a list of tensors, one for each parameter, and a product is a second pass of autograd.
"""

import torch

import krylovcond as kc

torch.manual_seed(0)
network = torch.nn.Sequential(torch.nn.Linear(6, 16), torch.nn.Tanh(), torch.nn.Linear(16, 3))
inputs, labels = torch.randn(200, 6), torch.randint(3, (200,))
parameters = list(network.parameters())
gradient = torch.autograd.grad(
    torch.nn.functional.cross_entropy(network(inputs), labels), parameters, create_graph=True
)
start = [torch.randn_like(parameter) for parameter in parameters]


def hessian_times(vector):
    return torch.autograd.grad(gradient, parameters, vector, retain_graph=True)


def dot(u, v):
    return sum((a * b).sum() for a, b in zip(u, v, strict=True))


def minus(u, factor, v):
    return [a - factor * b for a, b in zip(u, v, strict=True)]


def ritz_values(multiply, steps, reorthogonalize):
    basis, T = [[part / dot(start, start).sqrt() for part in start]], torch.zeros(steps + 1, steps + 1)
    for j in range(steps):
        w = multiply(basis[j])
        T[j, j] = dot(basis[j], w)
        for v in basis[-2:] + (basis if reorthogonalize else []):
            w = minus(w, dot(v, w), v)
        T[j + 1, j] = dot(w, w).sqrt()
        basis.append([part / T[j + 1, j] for part in w])
    return torch.linalg.eigvalsh(T[:steps, :steps]).flip(0)


monitor, largest = kc.Monitor(), {}
for label in ("three-term", "reorthogonalized"):
    with monitor.run(label=label):
        largest[label] = ritz_values(monitor.operator(hessian_times), 50, label == "reorthogonalized")[:6]
    print(f"{label}: {' '.join(f'{value:.4f}' for value in largest[label])}")
    print("  findings:", ", ".join(finding.code for finding in monitor.trace.findings) or "none")
